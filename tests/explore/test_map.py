"""The map shows each pixel where it lies, and a view or a slice costs only itself."""

import base64
import io
import json
import math
from dataclasses import replace
from pathlib import Path

import dask
import numpy as np
import pytest
from PIL import Image
from pyproj import Transformer

import canopywatch as cw
from canopywatch.core.grid import Grid, Window
from canopywatch.cube.lazy import CHUNK_PIXELS
from canopywatch.errors import InputError
from canopywatch.explore import lazy_layers
from canopywatch.explore.backdrop import CubeImagery, SceneImagery
from canopywatch.explore.subjects import open_subjects
from canopywatch.explore.views import MOST_PIXELS, View
from canopywatch.products.styles import STATUS_CLASSES, month_colours, rgb
from support.dialects import rebased, write_items
from support.pixels import CUT, FOREST, SMALL_CUT, grids_read, lonlat

TILE = Grid(32633, 500_000, 5_200_000, 10, 10_980, 10_980)


@pytest.fixture(scope="module")
def widget(job):
    widget = cw.show_map(job)
    widget.wait()
    return widget


def colour_at(image, bounds, lon, lat):
    """As a browser places an overlay in Web Mercator."""
    west, south, east, north = bounds
    bottom, top, y = (math.asinh(math.tan(math.radians(one))) for one in (south, north, lat))
    down, across = (top - y) / (top - bottom), (lon - west) % 360 / (east - west)
    return tuple(image[int(down * image.shape[0]), int(across * image.shape[1])])


def shown(overlay, pixel):
    image = Image.open(io.BytesIO(base64.b64decode(overlay.url.partition(",")[2])))
    (south, west), (north, east) = overlay.bounds
    return colour_at(np.array(image.convert("RGBA")), (west, south, east, north), *lonlat(*pixel))


def click(widget, pixel):
    event = {"event": "interaction", "type": "click", "coordinates": [*lonlat(*pixel)[::-1]]}
    widget.map._handle_custom_msg(event, [])
    widget.wait()


def test_change_lies_over_the_imagery_and_nothing_is_fetched(job, maps, widget):
    change = widget.map.layers[1]
    assert all(getattr(layer, "url", "data:").startswith("data:") for layer in widget.map.layers)
    months = month_colours(cw.status(job).to_dict()["monthly_ha"])
    for pixel in (CUT, (8, 12), (19, 23)):
        month = str(maps["change_date"].values[pixel])[:7]
        assert shown(change, pixel) == (*rgb(months[month]), 255)
    assert shown(change, SMALL_CUT)[:3] == rgb(STATUS_CLASSES[cw.Status.BELOW_MAPPING_UNIT][1])
    assert shown(change, FOREST)[3] == 0


def test_the_imagery_is_grey_under_the_change_until_colour_is_ticked(job):
    widget = cw.show_map(job)
    widget.wait()
    ground = widget.map.layers[0]
    assert np.ptp(shown(ground, CUT)[:3]) <= 2
    widget.colours = "false colour"
    widget.wait()
    assert shown(ground, CUT)[0] > shown(ground, CUT)[1]
    assert shown(ground, FOREST)[0] < shown(ground, FOREST)[1]


def test_a_click_explains_the_pixel(widget):
    click(widget, CUT)
    assert widget.explanation.status == cw.Status.CONFIRMED
    assert "row 15, column 16" in widget.panel.value
    assert "<img" in widget.panel.value
    click(widget, (-5, 0))
    assert "outside the area" in widget.panel.value
    assert widget.explanation is None


def test_moving_draws_the_new_view(widget):
    (west, north), (east, south) = lonlat(10, 10), lonlat(20, 20)
    widget.map.set_trait("bounds", ((south, west), (north, east)))
    widget.wait()
    for overlay in widget.map.layers[:2]:
        np.testing.assert_allclose(overlay.bounds, [(south, west), (north, east)])
        assert shown(overlay, CUT)[3] == 255


def opened(subject):
    widget = cw.show_map(subject)
    widget.wait()
    assert widget.errors == []
    return widget


def test_a_job_that_has_not_run_so_is_detected_on_the_spot(job, tmp_path):
    widget = opened(job.replace(output=tmp_path))
    assert "has not run" in widget.message
    assert [shown(widget.map.layers[1], pixel)[3] for pixel in (CUT, FOREST)] == [255, 0]
    click(widget, CUT)
    assert widget.explanation.status == cw.Status.CONFIRMED
    assert [chip.label for chip in widget.explanation.chips][:2] == ["Before", "After"]
    assert [(kind, facts["area_ha"]) for kind, facts in widget.facts] == [("Patch", 1.44)]

    widget = opened(job.replace(detector={"threshold": 500}))
    assert "threshold was" in widget.message


def test_an_output_folder_shows_every_layer_and_its_patches(job, maps):
    widget = opened(job.output)
    for name in widget.controls["layer"].options:
        widget.layer = name
        widget.wait()
        assert widget.errors == []
    widget.layer = "status"
    click(widget, CUT)
    assert shown(widget.map.layers[1], FOREST)[:3] == rgb(STATUS_CLASSES[cw.Status.STABLE][1])
    assert [(kind, facts["area_ha"]) for kind, facts in widget.facts] == [("Patch", 1.44)]
    with pytest.raises(InputError, match="choices are: change, "):
        widget.layer = "height"


@pytest.mark.parametrize("is_own", [False, True])
def test_the_swipe_shows_a_cube_before_and_after(job, is_own):
    cube = cw.open_cube(job)
    widget = opened(cube.compute() if is_own else cube)
    widget.colours, ground = "false colour", widget.map.layers[0]
    for widget.swipe, is_bare in ((0.2, True), (0.9, False)):
        widget.wait()
        red, green, *_ = shown(ground, CUT)
        assert (red > green) == is_bare


def test_two_results_tell_the_hectares_on_which_they_differ(job):
    result = cw.detect(cw.open_cube(job), monitor_start=job.period.monitor_start)
    other = result.compute()
    other["status"][8:10, 12:17] = cw.Status.STABLE
    widget = opened({"<i>lazy</i>": result, "edited": other})
    found = widget.difference
    assert (found.only_first_ha, found.only_second_ha, found.is_complete) == (0.1, 0, True)
    assert found.both_ha == pytest.approx((other["status"] == cw.Status.CONFIRMED).sum() / 100)
    assert "&lt;i&gt;lazy" in widget.children[3].value


@pytest.mark.parametrize("is_own", [False, True])
def test_a_wide_view_offers_a_coarse_detection_and_says_so(job, is_own, monkeypatch):
    monkeypatch.setattr(lazy_layers, "MOST_VIEW_PIXELS", 100)
    cube = cw.open_cube(job).compute() if is_own else cw.open_cube(job)
    widget = opened(cw.detect(cube, monitor_start=job.period.monitor_start))
    assert shown(widget.map.layers[1], CUT)[3] < 255
    widget.detect_coarsely()
    widget.wait()
    assert widget.errors == []
    assert "Coarse detection at 20 m" in widget.message
    assert [shown(widget.map.layers[1], pixel)[3] for pixel in (CUT, FOREST)] == [255, 0]


def test_a_drawn_outline_is_an_area(job, widget):
    with pytest.raises(InputError, match="No outline"):
        _ = widget.area
    ring = [lonlat(*corner) for corner in ((4, 4), (4, 20), (12, 20), (12, 4), (4, 4))]
    outline = {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}}
    widget._draw_control.data = [outline]
    assert cw.open_cube(job.replace(area=widget.area))["cover"].shape == (9, 17)


def test_a_drawn_outline_keeps_the_forest_mask_and_the_grid(job, tmp_path):
    def polygon(side):
        corners = ((4, 4), (4, side), (side, side), (side, 4), (4, 4))
        return {"type": "Polygon", "coordinates": [[lonlat(*corner) for corner in corners]]}

    (mask := tmp_path / "forest.geojson").write_text(json.dumps(polygon(12)))
    area = cw.Area(bbox=cw.open_cube(job).rio.bounds(), crs=32633, resolution=20, forest_mask=mask)
    widget = cw.show_map(cw.open_cube(job.replace(area=area)))
    widget.wait()
    widget._draw_control.data = [{"type": "Feature", "geometry": polygon(20)}]
    drawn = widget.area
    assert (drawn.forest_mask, drawn.crs, drawn.resolution) == (str(mask), "EPSG:32633", 20)
    assert cw.open_cube(job.replace(area=drawn))["cover"].shape == (9, 9)


def test_imagery_shares_no_key_with_its_cube(job):
    """A scheduler fails on a key that a detection computes at once, fused in another way."""
    cube = cw.open_cube(job).isel(time=slice(1, None)) + 0
    imagery, submitted = CubeImagery(cube), {}

    def scheduler(graph, keys, **_):
        submitted.update(graph.__dask_graph__())
        return dask.get(submitted, keys)

    with dask.config.set(scheduler=scheduler):
        image = imagery.read(0, Window(0, 0, 8, 8), imagery.false_bands, imagery.days[0])
    assert np.isfinite(image).all()
    assert submitted
    assert not set(submitted) & set(imagery._cube.__dask_graph__())


@pytest.mark.parametrize("side", [10_980, 3000, 700, 40])
def test_a_view_of_a_tile_reads_about_a_screenful(side):
    view = View.around(replace(TILE, height=side, width=side), 1000)
    halvings, window = view.window(TILE)
    assert max(window.shape) < 1.5 * MOST_PIXELS
    assert side <= min(window.shape) * 2**halvings
    assert (halvings == 0) == (side < 1000)


@pytest.mark.parametrize(("epsg", "west"), [(32720, 300_000), (32760, 800_000)])
def test_pixels_lie_right_in_the_south_and_across_180_degrees(epsg, west):
    grid = Grid(epsg, west, 8_150_000, 1000, 40, 40)
    colours = np.random.default_rng(0).integers(1, 256, (40, 40, 4), np.uint8)
    view = View.around(grid, 600)
    image, project = view.draw(colours, grid), Transformer.from_crs(epsg, 4326, always_xy=True)
    for row, col in ((0, 0), (39, 39), (20, 7)):
        place = project.transform(grid.x[col], grid.y[row])
        assert colour_at(image, view.bounds, *place) == tuple(colours[row, col])


def test_a_slice_of_a_tile_sized_result_reads_only_its_chunks(job, maps, tmp_path):
    """The items promise a whole tile, whose north-west corner the files hold."""
    folder = Path(job.source.catalog)
    items = rebased(json.loads((folder / "items.json").read_text())["features"], folder)
    for asset in (asset for item in items for asset in item["assets"].values()):
        asset["proj:shape"] = [round(109_800 / asset["proj:transform"][0])] * 2
    write_items(tmp_path, items)
    area = {"bbox": TILE.bounds, "crs": TILE.crs}
    job = job.replace(area=area, source={"catalog": str(tmp_path)}, compute={})
    with grids_read() as grids:
        result = cw.detect(cw.open_cube(job), monitor_start=job.period.monitor_start)
        assert (result["status"].shape, grids) == (TILE.shape, [])
        window = result.isel(y=slice(8, 20), x=slice(12, 24)).compute(scheduler="sync")
    np.testing.assert_array_equal(window["change_date"], maps["change_date"][8:20, 12:24])
    # A method with a halo needs the neighbouring chunks too.
    reach = 2 * CHUNK_PIXELS * TILE.resolution
    assert max(grid.bounds[2] for grid in grids) <= TILE.west + reach
    assert min(grid.bounds[1] for grid in grids) >= TILE.north - reach


def test_imagery_without_a_job_is_read_from_the_files_and_not_through_the_cube(job):
    """The cube's own chunks have every pixel, so a wide view of them would fetch the whole area."""
    cube = cw.open_cube(area=job.area, source=job.source, start="2021", end="2022")
    assert isinstance(open_subjects(cube)[""].imagery, SceneImagery)
    view = cw.show_map(cube)
    view.wait()
    assert view.errors == []
    assert "Imagery of" in view.message
