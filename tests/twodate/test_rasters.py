"""Rasters as people save them give the result of the arrays that they hold."""

import numpy as np
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from affine import Affine

import canopywatch as cw
from support.pairs import stored
from support.servers import serve_files
from support.user_files import moved, write_raster, write_vector

BANDS = ("B02", "B03", "B04", "B05", "B8A", "B11", "B12")
PLACE = Affine(10, 0, 540_000, 0, -10, 5_250_000)
HOLE = np.s_[..., 30:50, 60:100]


def save(path, values, names=BANDS, *, place=PLACE, fill=0, attributes=None, **profile):
    values = values.copy()
    values[HOLE] = fill
    write_raster(path, values, place, **profile)
    with rasterio.open(path, "r+") as file:
        if names:
            file.descriptions = names
        for key, value in (attributes or {}).items():
            setattr(file, key, [value] * file.count)
    return path


def masked(folder, values):
    path = save(folder / "a.tif", values, fill=500)
    seen = np.ones(values.shape[1:], bool)
    seen[HOLE] = False
    with rasterio.open(path, "r+") as file:
        file.write_mask(seen)
    return path


def with_scene_classes(folder, values):
    return save(folder / "a.tif", np.vstack([values, values[:1] * 0 + 4]), (*BANDS, "SCL"), fill=9)


def file_for_each_band(folder, values):
    for name, band in zip(BANDS, values, strict=True):
        save(folder / f"T33TWN_20210715T100031_{name}.TIF", band, None)
    (folder / "._T33TWN_B04.tif").write_bytes(b"left by a Mac")
    (folder / "T33TWN_B04.tif.aux.xml").write_text("<PAMDataset/>")
    return folder


def south_up(folder, values):
    path = save(folder / "a.tif", values)
    with rasterio.open(path, "r+") as file:
        file.write(file.read()[:, ::-1])
        file.transform = PLACE * Affine(1, 0, 0, 0, -1, file.height)
    return path


def floats(values):
    return (values / 10_000).astype(np.float32)


LOWEST = float(np.finfo(np.float32).min)
FORMS = {
    "no nodata": lambda f, v: save(f / "a.tif", v),
    "odd name": lambda f, v: save(f / "Forêt d'été [1].tif", v, nodata=0),
    "signed": lambda f, v: save(f / "a.tif", v.astype("i2"), fill=-9999, nodata=-9999),
    "NaN": lambda f, v: save(f / "a.tif", floats(v), fill=np.nan),
    "lowest float": lambda f, v: save(f / "a.tif", floats(v), fill=LOWEST, nodata=LOWEST),
    "doubles": lambda f, v: save(f / "a.tif", v / 10_000, fill=-1e308, nodata=-1e308),
    "scale and offset": lambda f, v: save(
        f / "a.tif", v + 1000, nodata=0, attributes={"scales": 1e-4, "offsets": -0.1}
    ),
    "common names": lambda f, v: save(
        f / "a.tif", v[::-1], ("SWIR2", "swir16", "nir08", "Red Edge 1", " Red", "b3", "B2")
    ),
    "ERDAS": lambda f, v: save(f / "a.img", v, driver="HFA"),
    "internal mask": masked,
    "SCL": with_scene_classes,
    "folder": file_for_each_band,
    "south up": south_up,
    "xarray": lambda f, v: rioxarray.open_rasterio(save(f / "a.tif", v, nodata=0)),
}


@pytest.fixture(scope="module")
def clean(pair, tmp_path_factory):
    """The earlier image's stored values, a plain file of them, and the result for that file."""
    values = stored(pair[0])
    path = save(tmp_path_factory.mktemp("clean") / "clean.tif", values, nodata=0)
    return values, path, cw.compare(path, pair[1]).compute()


def test_a_file_gives_the_result_of_its_array(pair, clean):
    values, _, result = clean
    values = values.astype(np.float32)
    values[HOLE] = np.nan
    before = pair[0].copy(data=dict(zip(BANDS, values, strict=True)))
    xr.testing.assert_identical(cw.compare(before, pair[1]).compute(), result)
    assert (result.status[HOLE] == cw.Status.NO_DATA).all()
    assert (result.status == cw.Status.NO_DATA).sum() == 800


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("form", FORMS)
def test_other_forms_give_the_same_map(pair, clean, form, tmp_path):
    values, _, expected = clean
    result = cw.compare(FORMS[form](tmp_path, values), pair[1])
    xr.testing.assert_equal(result.status, expected.status)


def test_a_url_gives_the_same_map(pair, clean):
    _, path, expected = clean
    with serve_files(path.parent) as server:
        result = cw.compare(f"{server.url}/{path.name}", pair[1])
        xr.testing.assert_equal(result.status, expected.status)


def test_unnamed_bands_are_asked_for_and_can_be_named(pair, clean, tmp_path):
    path = save(tmp_path / "a.tif", clean[0], None)
    with pytest.raises(cw.InputError, match=r"has band1, band2, .* with before_bands"):
        cw.compare(path, pair[1])
    result = cw.compare(path, pair[1], before_bands="blue, green, red, B5, B8A, B11, B12")
    xr.testing.assert_equal(result.status, clean[2].status)


def test_unreadable_files_are_named(pair, clean, tmp_path):
    (tmp_path / "empty").mkdir()
    (tmp_path / "text.tif").write_text("<html>Log in</html>")
    with rasterio.open(clean[1]) as file:
        rasterio.shutil.copy(file, tmp_path / "whole.tif", driver="COG")
    (tmp_path / "half.tif").write_bytes((tmp_path / "whole.tif").read_bytes()[:50_000])
    for name in ("absent.tif", "empty", "text.tif", "half.tif"):
        with pytest.raises(cw.InputError, match=name):
            cw.compare(tmp_path / name, pair[1]).compute()


def test_the_result_covers_the_overlap_on_the_finer_grid(pair):
    before = pair[0].isel(x=slice(40, None)).coarsen(y=2, x=2).mean()
    after = pair[1].isel(y=slice(100))
    result = cw.compare(before, after, "cva", bands="B04")
    xr.testing.assert_equal(result.x, after.x[40:])
    xr.testing.assert_equal(result.y, after.y)
    difference = after.B04[:, 40:] - before.B04.values[:50].repeat(2, 0).repeat(2, 1)
    scores = (difference - difference.mean()) / difference.std()
    np.testing.assert_allclose(result.difference[0], scores, atol=1e-4)


def test_images_in_degrees_are_mapped_in_utm(pair):
    before, after, truth = pair
    warped = (image.rio.reproject(4326, resolution=1e-4) for image in (before, after))
    result = cw.compare(*warped, mask=truth.forest).compute()
    assert result.rio.crs == "EPSG:32633"
    found = result.status.sel(x=truth.x, y=truth.y, method="nearest").values == 2
    assert (found & truth.cut).sum() > 0.8 * max(found.sum(), truth.cut.sum())


def test_a_mask_may_be_an_array_a_raster_or_polygons(pair, tmp_path):
    inside = xr.zeros_like(pair[2].forest)
    inside[20:150, :100] = True
    outline = moved(shapely.box(540_000, 5_248_500, 541_000, 5_249_800), 32633, 4326)
    expected = cw.compare(*pair[:2], mask=inside).status.compute()
    np.testing.assert_array_equal(expected == cw.Status.NOT_FOREST, ~inside)
    for mask in (
        write_raster(tmp_path / "mask.tif", inside.values.astype("u1"), PLACE, nodata=0),
        write_vector(tmp_path / "mask.gpkg", [outline]),
    ):
        xr.testing.assert_equal(cw.compare(*pair[:2], mask=mask).status, expected)
