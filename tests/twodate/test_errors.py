"""Bad input gets one clear error."""

import numpy as np
import pytest
import xarray as xr

import canopywatch as cw

METHODS = ("autochange", "cva", "mad")


def refuses(message, *arguments, **options):
    with pytest.raises(cw.InputError, match=message):
        cw.compare(*arguments, **options).compute()


@pytest.mark.parametrize("method", METHODS)
def test_no_overlap(pair, method):
    before, after, _ = pair
    elsewhere = after.assign_coords(x=after.x + 1920)
    refuses(r"do not overlap: the earlier image spans 540000, ", before, elsewhere, method)


@pytest.mark.parametrize("method", METHODS)
def test_no_valid_pixels(pair, method):
    before, after, _ = pair
    refuses("no valid pixels in the later image", before, after * np.nan, method)
    west = before.x < before.x[90]
    refuses(
        "Too few pixels are valid in .* at once", before.where(west), after.where(~west), method
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_band(pair, method):
    before, after, _ = pair
    flat = after.assign(B04=after.B04 * 0 + 0.25)
    refuses("Band B04 of the later image is constant: 0.25", before, flat, method)


@pytest.mark.parametrize("method", ["autochange", "cva"])
@pytest.mark.parametrize("band", ["B04", "B8A"])
def test_red_or_near_infrared_missing(pair, method, band):
    message = r"needs red \(B04\) and near infrared .* the earlier image has B02, B03"
    refuses(message, pair[0].drop_vars(band), pair[1], method)


def test_values_that_are_not_reflectance(pair):
    before, after, _ = pair
    refuses("offset has been removed", before + 0.1, after)
    refuses("as over water", before / 100, after)
    refuses("units differ", before, after * 10_000, "cva")


def test_images_that_cannot_be_placed(pair):
    before, after, _ = pair
    refuses("no CRS in the later image", before, after.drop_vars("spatial_ref"))
    refuses("not evenly spaced", before, after.isel(x=[0, 1, 2, 50]))
    refuses("Give bands of", before, after.isel(x=slice(0)))
    refuses("Cannot use a ndarray as the later image", before, after.B04.values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pca"}, "Unknown method 'pca'. Known: autochange, cva"),
        ({"method": "mad", "max_red": 0.1}, "mad takes no max_red"),
        ({"threshold": -1}, "threshold = -1"),
        ({"threshold": np.nan}, "threshold = nan"),
        ({"seed": -1}, "seed = -1"),
        ({"bands": "B04,B8A,B07"}, "Neither image has a band B07"),
        ({"before_bands": "red,nir"}, "The 7 bands of the earlier image cannot be called"),
        ({"features": True}, "no time dimension"),
        ({"method": "classes"}, "A class map has one band"),
    ],
)
def test_bad_options(pair, options, message):
    refuses(message, *pair[:2], **options)


def test_bad_windows():
    refuses("Give a job", "2018-06/2018-08", "2019-06/2019-08")
    refuses("Give the earlier one first", "2019-06/2019-08", "2018-06/2018-08")
    refuses("ends before it begins", "2018-08/2018-06", "2019-06/2019-08")
    refuses("does not exist", "2018-06-01/2018-06-31", "2019-06/2019-08")


@pytest.mark.parametrize("has_index", [True, False])
def test_stacked_pixels_are_told_to_unstack(has_index):
    axes = {"y": np.arange(4.0), "x": np.arange(5.0)}
    image = xr.Dataset({band: (("y", "x"), np.ones((4, 5))) for band in ("B04", "B08")}, axes)
    pixels = image.stack(pixel=("y", "x"))
    pixels = pixels if has_index else pixels.reset_index("pixel")
    with pytest.raises(cw.InputError, match=r"stacked along pixel.*\.unstack\('pixel'\)"):
        cw.compare(pixels, pixels)
