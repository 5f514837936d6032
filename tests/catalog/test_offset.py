"""Earth Search's undecidable scenes are decided by their pixels."""

from contextlib import suppress
from dataclasses import replace
from datetime import date

import numpy as np
import pytest
import shapely

from canopywatch.catalog import find_scenes
from canopywatch.core.offset import count_offsets
from canopywatch.cube.offset import settle
from canopywatch.io.remote import UnreadableFileError
from canopywatch.job import Source
from support.dialects import built_series, romania_series, write_series
from support.servers import serve_files

FOREST = replace(built_series()[1], baseline="04.00", flagged=False)
SOURCE = Source(catalog="items.json")
EVERYWHERE = shapely.box(-180, -90, 180, 90), date(2000, 1, 1), date(2030, 1, 1)


def scene_of(folder, product, place=None):
    write_series(folder, "earth-search", [product])
    (scene,) = find_scenes(Source(catalog=f"{place or folder}/items.json"), *EVERYWHERE).scenes
    assert scene.offset_in_doubt
    return scene


def covered(*stripes, removed):
    """A product of stripes, each a class, its red value and perhaps its B11."""
    classes, reds, *infrared = (np.array(column) for column in zip(*stripes, strict=True))
    pixels = {
        "SCL": np.resize(classes.repeat(16 // len(stripes)), (16, 16)).astype("uint8"),
        "B04": np.resize(reds.repeat(32 // len(stripes)), (32, 32)).astype("uint16"),
    }
    for values in infrared:
        pixels["B11"] = np.resize(values.repeat(16 // len(stripes)), (16, 16)).astype("uint16")
    return replace(FOREST, pixels=FOREST.pixels | pixels, removed=removed)


@pytest.mark.parametrize("removed", [True, False])
@pytest.mark.parametrize(
    "stripes",
    [
        [(4, 300)],
        [(4, 40), (4, 60)],
        [(4, 850), (5, 2500)],
        [(4, 400), (9, 7000), (0, 0), (0, 0)],
    ],
    ids=["forest", "shaded conifers", "savanna", "cloud and swath edge"],
)
def test_vegetation_tells(tmp_path, stripes, removed):
    scene = settle(scene_of(tmp_path, covered(*stripes, removed=removed)), SOURCE)
    offsets = {scene.assets[band].offset for band in ("B03", "B04", "B8A", "B11")}
    assert (offsets, scene.offset_in_doubt) == ({0 if removed else -1000}, False)


def test_the_level_of_plants_counts_the_offset_or_leaves_it_open():
    levels = [-700, -100, 899, 950, 1000, 1999, 2000, np.nan]
    counts = [-1, 0, 0, np.nan, 1, 1, np.nan, np.nan]
    np.testing.assert_array_equal(count_offsets(levels, levels, margin=100), counts)


def test_water_tells_that_the_offset_is_gone(tmp_path):
    scene = scene_of(tmp_path, covered((5, 2500), (6, 150), removed=True))
    assert settle(scene, SOURCE).assets["B04"].offset == 0


def test_a_scene_without_clear_ground_stops_nothing(tmp_path):
    scene = scene_of(tmp_path, covered((9, 7000), (11, 9000), removed=True))
    assert not settle(scene, SOURCE).offset_in_doubt


@pytest.mark.parametrize(
    "stripe", [(5, 2500), (5, 1050, 2200), (4, 2300)], ids=["desert", "soil", "missed cloud"]
)
def test_bright_ground_cannot_tell(tmp_path, stripe):
    product = covered(stripe, removed=True)
    with pytest.raises(UnreadableFileError, match="too little clear vegetation"):
        settle(scene_of(tmp_path, product), SOURCE)


@pytest.mark.parametrize("removed", [True, False])
@pytest.mark.parametrize(
    "stripes",
    [
        [(5, 2500, 3000), (6, 150, 40)],
        [(5, 2500, 3000), (6, 1200, 150)],
        [(5, 2000, 2600), (11, 8000, 400)],
        [(5, 1500, 2600), (11, 8000, 900), (2, 1400, 120), (3, 1300, 200)],
        [(5, 2500, 3000), (7, 200, 250)],
    ],
    ids=["lake", "muddy lake", "snow", "shaded snow", "unclassified"],
)
def test_dark_pixels_of_any_class_tell(tmp_path, stripes, removed):
    scene = settle(scene_of(tmp_path, covered(*stripes, removed=removed)), SOURCE)
    assert scene.assets["B04"].offset == (0 if removed else -1000)


def test_a_scene_is_sampled_once(tmp_path):
    with serve_files(tmp_path) as server:
        scene = scene_of(tmp_path, FOREST, server.url)
        settled = settle(scene, SOURCE)
    assert settle(scene, Source(catalog="items.json", retries=5)) == settled
    assert settle(settled, SOURCE) is settled


def test_files_that_are_written_again_are_judged_again(tmp_path):
    offsets = []
    for removed in (True, False):
        scene = scene_of(tmp_path, covered((4, 300), removed=removed))
        offsets.append(settle(scene, SOURCE).assets["B04"].offset)
    assert offsets == [0, -1000]


def test_real_scenes_without_vegetation_are_never_judged_wrongly(tmp_path, real_data):
    products = []
    for number, product in enumerate(romania_series(real_data)[::2]):
        classes = np.where(product.pixels["SCL"] == 4, 5, product.pixels["SCL"])
        if np.any(classes == 5):
            changes = {"baseline": "04.00", "flagged": False, "removed": number % 2 == 0}
            products.append(replace(product, pixels=product.pixels | {"SCL": classes}, **changes))
    write_series(tmp_path, "earth-search", products)
    scenes, judged = find_scenes(Source(catalog=str(tmp_path)), *EVERYWHERE).scenes, set()
    for scene, product in zip(scenes, products, strict=True):
        with suppress(UnreadableFileError):
            judged.add((product.removed, settle(scene, SOURCE).assets["B04"].offset))
    assert judged == {(True, 0), (False, -1000)}


def test_real_scenes_are_never_judged_wrongly(tmp_path, real_data):
    products = [
        replace(product, baseline="04.00", flagged=False, removed=number % 2 == 0)
        for number, product in enumerate(romania_series(real_data))
        if np.count_nonzero(product.pixels["SCL"] == 4) >= 100
    ]
    write_series(tmp_path, "earth-search", products)
    scenes = find_scenes(Source(catalog=str(tmp_path)), *EVERYWHERE).scenes
    offsets = [settle(scene, SOURCE).assets["B04"].offset for scene in scenes]
    assert len(products) > 50
    assert offsets == [0 if product.removed else -1000 for product in products]
