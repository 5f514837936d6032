"""Every entry point reads every kind of cube as the same masked reflectance, in the same place."""

import json

import dask
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from affine import Affine

import canopywatch as cw
from canopywatch.cube.adapter import adapt
from support.cubes import (
    CLEAR,
    CLOUD,
    CLOUDY,
    FELLED,
    LATE,
    NDVI,
    QA_PIXEL,
    SCL,
    START,
    as_landsat,
    mask,
    stored,
    with_attrs,
)
from support.user_files import write_raster, write_vector

CRS = "EPSG:32633"
PLACE = Affine(30, 0, 500_010, 0, -30, 5_200_010)
COMMON = {"B04": "red", "B8A": "nir08", "B11": "swir16", "B12": "swir22"}
OLI = {"B04": "SR_B4", "B8A": "SR_B5", "B11": "SR_B6", "B12": "SR_B7"}
BEFORE, AFTER = slice("2020-05", "2020-09"), slice("2022-05", "2022-09")
SEASON = "2021-01-01", "2021-12-31"


def placed(cube):
    return cube.rio.write_crs(CRS)


def as_stackstac(cube):
    """One array with a band dimension, the pixels' corners as x and y, and a coordinate epsg."""
    corners = {"x": cube.x - 15, "y": cube.y + 15, "epsg": 32633}
    return cube.to_dataarray("band").assign_coords(corners).assign_attrs(transform=PLACE)


# Each kind has the unit in which time features keep its bands.
KINDS = {
    "clean": (placed(CLEAR), 1),
    "odc-stac": (placed(stored(CLOUDY, 1000 * LATE).rename(COMMON).assign(scl=SCL)), 10_000),
    "stackstac": (as_stackstac(CLOUDY.assign(SCL=SCL)), 1),
    "Landsat": (placed(as_landsat(CLOUDY).rename(OLI).assign(QA_PIXEL=QA_PIXEL)), 1),
    "openEO": (stored(CLEAR, 0, -9999, "i2").rename(time="t").assign_attrs(crs=CRS), 10_000),
    "CF": (placed(with_attrs(stored(2 * CLEAR, fill=7), scale_factor=5e-5, missing_value=7)), 1),
    "own mask and axes": (
        CLOUDY.assign(cloud_mask=mask(1, 0))
        .rename(x="easting", y="northing")
        .assign_attrs({"proj:epsg": 32633}),
        1,
    ),
}


def during(cube, period):
    return cube.sel({"t" if "t" in cube.dims else "time": period})


def is_cloudy_in_one_corner(day):
    cloud = CLOUD.sel(time=day).values
    return cloud.any() and not cloud[:8, :8].any()


DAYS = [
    next(filter(is_cloudy_in_one_corner, CLOUD.time.sel(time=years).values))
    for years in (slice("2019", "2020"), slice("2022", "2022"))
]
HIDDEN = CLOUD.sel(time=DAYS).any("time").values


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="sync"):
        yield


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A labelled and dated point in every pixel, and a parcel in the felling."""
    folder = tmp_path_factory.mktemp("entry_points")
    x, y = (axis.ravel() for axis in np.meshgrid(CLEAR.x, CLEAR.y))
    labels = {"class": ("felled", "forest"), "date": ("2021-06-02", "")}
    for column, values in labels.items():
        table = pd.DataFrame({"x": x, "y": y, column: np.where(FELLED.ravel(), *values)})
        table.assign(crs=CRS).to_csv(folder / f"{column}.csv", index=False)
    write_vector(folder / "parcel.gpkg", [shapely.box(*PLACE * (2, 4), *PLACE * (4, 2))], CRS)
    return folder


def assert_maps_the_felling(result, hidden=False):
    expected = np.where(hidden, cw.Status.NO_DATA, FELLED * cw.Status.CONFIRMED)
    np.testing.assert_array_equal(result.status, expected)
    assert (result.rio.crs, result.rio.transform()) == (CRS, PLACE)


def detect(cube, unit, files):
    assert_maps_the_felling(cw.detect(cube, monitor_start=START).compute())


def explain(cube, unit, files):
    found = cw.explain(cube, *PLACE * (2.1, 2.1), crs=CRS, monitor_start=START)
    first_view = CLEAR.B04[:, 2, 2].sel(time=slice("2021-06-01", None)).dropna("time").time[0]
    assert found.onset_date == first_view.dt.date.item()


def train(cube, unit, files):
    detector = {"method": "bayes", "signals": ["B04"], "densities": files / "model.json"}
    cw.train(cube, files / "date.csv", detector=detector, monitor_start=START, overwrite=True)
    red = json.loads((files / "model.json").read_text())["densities"]["B04"]
    # The densities are those of the departure from the forest's red, which is 0.025 in summer.
    assert [red["forest"][0], red["cleared"][0]] == pytest.approx([0, 0.055], abs=0.003)


def season(cube, unit, files):
    """The felling is the only rise of red."""
    found = cw.season(cube, *SEASON, signal="red", min_amplitude=0.03).compute()
    assert np.median(found.amplitude.values[FELLED]) == pytest.approx(0.052, abs=0.003)
    assert found.green_up.isnull().values[~FELLED].all()
    assert found.rio.crs == CRS


def growth_anomaly(cube, unit, files):
    found = cw.growth_anomaly(cube, "2022-01-11", "2022-08-07", files / "parcel.gpkg")
    np.testing.assert_allclose(found.growth / 209, NDVI.sel(time="2022")[:, 2, 2].mean(), atol=0.01)


def compare_series(cube, unit, files):
    assert_maps_the_felling(cw.compare(during(cube, BEFORE), during(cube, AFTER), "cva").compute())


def compare_images(cube, unit, files):
    result = cw.compare(*(during(cube, day) for day in DAYS), "cva", threshold=1).compute()
    assert_maps_the_felling(result, HIDDEN)


def time_features(cube, unit, files):
    found = cw.time_features(cube, signals=["B04", "NDVI"], statistics=["max"]).compute()
    np.testing.assert_allclose(found.B04_max / unit, CLEAR.B04.max("time"), atol=1e-4)
    np.testing.assert_allclose(found.NDVI_max, NDVI.max("time"), atol=1e-3)
    np.testing.assert_array_equal(found.observations, (~CLOUD).sum("time"))
    assert (found.rio.crs, found.rio.transform()) == (CRS, PLACE)


def classify(cube, unit, files):
    pytest.importorskip("sklearn")
    found = cw.classify(during(cube, DAYS[1]), files / "class.csv")["class"]
    np.testing.assert_array_equal(found, np.where(CLOUD.sel(time=DAYS[1]), 0, 2 - FELLED))


OF_SERIES = (detect, explain, train, season, growth_anomaly, time_features, compare_series)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("enter", [*OF_SERIES, compare_images, classify])
def test_every_entry_point_reads_every_kind_of_cube(enter, kind, files):
    enter(*KINDS[kind], files)


@pytest.mark.parametrize("kind", ["Landsat", "odc-stac"])
def test_a_mask_in_a_folder_of_bands_masks_too(kind, tmp_path):
    for number, day in enumerate(DAYS):
        (tmp_path / str(number)).mkdir()
        for name, band in KINDS[kind][0].sel(time=day).items():
            write_raster(tmp_path / str(number) / f"scene_{name}.tif", band.values, PLACE)
    result = cw.compare(tmp_path / "0", tmp_path / "1", "cva", bands="red,B11", threshold=1)
    assert_maps_the_felling(result.compute(), HIDDEN)


def test_a_rotated_raster_is_mapped_north_up(tmp_path):
    for number, day in enumerate(DAYS):
        turned = CLEAR.sel(time=day).to_dataarray().values.transpose(0, 2, 1)
        write_raster(tmp_path / f"{number}.tif", turned, PLACE * Affine(0, 1, 0, 1, 0, 0))
    names = dict.fromkeys(("before_bands", "after_bands"), tuple(CLEAR))
    result = cw.compare(tmp_path / "0.tif", tmp_path / "1.tif", "cva", threshold=1, **names)
    status = result.status.sel(x=CLEAR.x, y=CLEAR.y, method="nearest")
    np.testing.assert_array_equal(status == cw.Status.CONFIRMED, FELLED)


def test_a_layer_without_dates_beside_a_series_is_compared_too():
    cube = placed(CLEAR.assign(height=(("y", "x"), np.arange(144.0).reshape(12, 12))))
    result = cw.compare(during(cube, BEFORE), during(cube, AFTER), "cva", bands="B04,height")
    assert (result.difference.sel(difference_band="height") == 0).all()


def test_the_sample_of_a_large_cube_reads_few_chunks_under_repeatable_keys():
    reads = []

    def read(block):
        reads.append(block.shape)
        return np.full(block.shape, 300, "u2")

    shape = dask.array.empty((2, 3000, 3000), chunks=(2, 100, 100), dtype="u2")
    red = shape.map_blocks(read, meta=np.empty((0, 0, 0), "u2"), name="red")
    cube = xr.Dataset({"B04": (("time", "y", "x"), red)}, {"time": CLEAR.time[:2]})
    first, second = (adapt(cube, announce=False) for _ in range(2))
    assert first.dataset.B04.data.name == second.dataset.B04.data.name
    assert "× 10,000" in first.assumptions.compute()
    assert len(reads) <= 9 * 4


@pytest.mark.parametrize("fill", [np.nan, 0, -9999])
def test_a_large_cube_with_data_in_one_corner_loses_its_scale_and_offset(fill):
    red = np.full((4, 900, 900), fill, "f4")
    red[:, :120, :120] = 1300
    times = np.arange("2023-06", "2023-10", dtype="M8[M]").astype("M8[ns]")
    coords = {"time": times, "s2:processing_baseline": ("time", ["05.09"] * 4)}
    cube = xr.Dataset({"B04": (("time", "y", "x"), red)}, coords).chunk(time=2, y=100, x=450)
    corner = adapt(cube, announce=False).dataset.B04[:, 0, 0]
    np.testing.assert_allclose(corner, 0.03, rtol=1e-5)


def test_a_sample_without_data_is_announced():
    assert "NOT checked" in adapt(CLEAR * np.nan, announce=False).assumptions.compute()
