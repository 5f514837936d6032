"""`show_map`: imagery and change on an interactive map in Jupyter."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from canopywatch.errors import InputError
from canopywatch.explore.subjects import open_subjects
from canopywatch.job.maps import MapsLike

if TYPE_CHECKING:
    from canopywatch.explore.leaflet import ChangeMap


def show_map(
    job: MapsLike | xr.Dataset | xr.DataArray | Mapping[str, xr.Dataset | MapsLike],
    *,
    basemap: Any = None,
) -> "ChangeMap":
    """Show imagery, and change over it, on a map in Jupyter. A click explains the pixel.

    Imagery comes from the files' overviews. A lazy result is computed only where the view is
    narrow, about 7 km a side for Sentinel-2, on the current Dask client or else in threads. A
    wider view offers a coarse detection. Ground that is not computed is striped.

    Args:
        job: A job or its file, whether it has run or not; an output folder; a cube; a result of
            `detect`; or a dict of two results by name, which are shown side by side.
        basemap: One of `ipyleaflet.basemaps`. Without it, the browser fetches nothing.

    Returns:
        The widget. A program moves it with `look_at(lon, lat, km)`, and calls `click(lon, lat)`
        and `detect_coarsely()`. It sets `layer`, `colours`, `day`, `composite`, `before_day`,
        `swipe` and `outlines`. After `wait()`, it reads `message`, `errors`, `explanation`,
        `facts` and `difference`. `area` is the drawn outline, and `map` takes further layers.
    """
    try:
        from canopywatch.explore.leaflet import ChangeMap
    except ModuleNotFoundError as error:
        raise InputError(
            f"The map needs {error.name}. Install canopywatch with its notebook extra."
        ) from None
    return ChangeMap(open_subjects(job), basemap)
