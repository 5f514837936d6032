"""The mapping unit, and the polygons of changes.gpkg."""

import numpy as np
import pytest
import shapely
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import ndimage

from canopywatch.core.grid import Grid
from canopywatch.core.layers import LATEST_CHANGE_DATE
from canopywatch.products import vectors
from canopywatch.products.patches import mapping_unit_pixels
from support.layer_sources import (
    ArraySource,
    compared,
    draw,
    monitored,
    publish,
    read_alerts,
    read_layer,
    read_patches,
    scattered,
)


@st.composite
def edges(draw):
    size = draw(st.integers(1, 24))
    return tuple(sorted({0, size, *draw(st.lists(st.integers(0, size), max_size=3))}))


# Shrinking a failure would write thousands of files.
@settings(max_examples=20, phases=[Phase.generate])
@given(rows=edges(), cols=edges(), seed=st.integers(0, 999), min_pixels=st.integers(1, 12))
def test_patches_equal_those_of_the_whole_map(tmp_path_factory, rows, cols, seed, min_pixels):
    folder = tmp_path_factory.mktemp("patches")
    raw = scattered((rows[-1], cols[-1]), seed=seed)
    source = monitored(raw, edges=(rows, cols))
    for name in ("change_date", "onset_date"):  # Within one month, all that touches is one event.
        source.arrays[name] = np.where(raw == 2, 20190300 + source.arrays[name] // 100 % 100, 0)
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(vectors, "_BATCH_IDS", 7)
        summary = publish(source, folder, min_patch_ha=min_pixels / 100)

    labels, _ = ndimage.label(raw == 2, np.ones((3, 3)))
    small = (raw == 2) & (np.bincount(labels.ravel())[labels] < min_pixels)
    np.testing.assert_array_equal(read_layer(folder / "1", "status"), np.where(small, 3, raw))

    expected = np.unique(labels[(raw == 2) & ~small])
    patches = read_patches(folder / "1")
    assert [patch["id"] for patch in patches] == list(range(1, len(expected) + 1))
    assert summary.patch_count == len(expected)
    x, y = np.meshgrid(source.layout.grid.x, source.layout.grid.y)
    for patch, label in zip(patches, expected, strict=True):
        inside = labels == label
        drawn = shapely.contains_xy(patch["shape"], x, y)
        np.testing.assert_array_equal(drawn, inside)
        assert patch["shape"].is_valid
        assert patch["shape"].area == inside.sum() * 100 == round(patch["area_ha"] * 10_000)
        for name in ("change_date", "onset_date"):
            assert int(patch[name].replace("-", "")) == source.arrays[name][inside].min()
        assert patch["alert_count"] == source.arrays["alert_count"][inside].max()
        means = source.arrays["magnitude"][:, inside].mean(axis=1)
        found = patch["magnitude_B04"], patch["magnitude_NDMI"]
        assert found == pytest.approx(means, abs=1e-5)


def test_a_ring_over_four_blocks_is_one_polygon_with_a_hole(tmp_path):
    summary = publish(monitored(draw("####", "#..#", "#..#", "####"), block=2), tmp_path)
    (patch,) = read_patches(tmp_path / "1")
    (polygon,) = patch["shape"].geoms
    assert [len(ring.coords) for ring in (polygon.exterior, *polygon.interiors)] == [5, 5]
    (largest,) = summary.largest_patches
    assert polygon.contains(shapely.Point(largest.x, largest.y))
    assert (largest.lon, largest.lat) == pytest.approx((15.0, 46.953), abs=1e-3)
    assert (largest.onset_date, largest.change_date) == ("2019-01-05", "2019-01-15")


def test_the_east_edge_does_not_touch_the_west_edge(tmp_path):
    assert publish(monitored(draw("#..#", "#..#"), block=2), tmp_path).patch_count == 2


@pytest.mark.parametrize(("ha", "pixels"), [(0, 1), (0.07, 7), (0.071, 8), (0.1, 10)])
def test_mapping_unit_survives_floating_point(ha, pixels):
    assert mapping_unit_pixels(ha, Grid(32633, 0, 0, 10, 1, 1)) == pixels


def test_missing_magnitudes_are_left_out_of_the_mean(tmp_path):
    source = monitored(draw("###"), block=2)
    source.arrays["magnitude"][:] = [[[np.nan, 1, 2]], [[np.nan] * 3]]
    publish(source, tmp_path)
    (patch,) = read_patches(tmp_path / "1")
    assert patch["magnitude_B04"] == 1.5
    assert np.isnan(patch["magnitude_NDMI"])


def test_a_comparison_has_its_own_attributes_and_no_dates(tmp_path):
    summary = publish(compared(draw("##.")), tmp_path)
    (patch,) = read_patches(tmp_path / "1")
    assert patch == {"shape": patch["shape"], "id": 1, "area_ha": 0.02, "difference": 0.25}
    assert summary.monthly_ha == {}


def test_an_alert_across_the_antimeridian_is_cut_there(tmp_path):
    grid = Grid(32660, 600_000.0, 7_200_000.0, 30_000.0, 1, 3)
    publish(monitored(draw("###"), grid=grid), tmp_path)
    (alert,) = read_alerts(tmp_path / "1")
    western, eastern = shapely.geometry.shape(alert["geometry"]).geoms
    assert 179 < western.bounds[0] < western.bounds[2] == 180
    assert -180 == eastern.bounds[0] < eastern.bounds[2] < -178
    assert western.exterior.is_ccw and eastern.exterior.is_ccw


def test_a_patch_has_its_first_change_date_and_its_last_latest_change_date(tmp_path):
    source = monitored(draw("###"))
    arrays = source.arrays | {LATEST_CHANGE_DATE.name: source.arrays["change_date"]}
    publish(ArraySource(source.layout, (*source.layers, LATEST_CHANGE_DATE), arrays), tmp_path)
    (patch,) = read_patches(tmp_path / "1")
    assert (patch["change_date"], patch["latest_change_date"]) == ("2019-01-15", "2019-03-15")
