"""`explain`: why did a pixel alert, or not? It comes from a job, a cube or a table."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

import dask
import pandas as pd
import xarray as xr

from canopywatch.core.grid import Window
from canopywatch.core.layers import COVER, STATUS, Status
from canopywatch.cube.adapter import transform_of
from canopywatch.detectors.detect import Detection, prepare, settings_and_object
from canopywatch.detectors.own import PixelDetector
from canopywatch.errors import InputError
from canopywatch.explore.explanation import Explanation
from canopywatch.explore.places import LONLAT, PointExplainer, locate_pixel
from canopywatch.explore.series import is_table_file, read_series, series_of
from canopywatch.explore.tracing import trace
from canopywatch.job import Detector
from canopywatch.job.detector import rule_note
from canopywatch.job.maps import MapsLike, MapsLocation, resolve_maps

Table: TypeAlias = pd.Series | pd.DataFrame | xr.Dataset | xr.DataArray


def explain(
    subject: MapsLike | Table,
    lon: float | None = None,
    lat: float | None = None,
    *,
    crs: str = LONLAT,
    monitor_start: str | date | None = None,
    detector: Detector | Mapping[str, Any] | PixelDetector | None = None,
    day_first: bool | None = None,
) -> Explanation:
    """Follow one pixel through the detector, and tell why it has its status.

    Args:
        subject: With a place: a job, its file, its output folder or a cube. Only that place is
            read, from the scenes of the job's last run if there was one. Without a place: one
            pixel of a cube, or its dates and bands as a pandas series or frame, a CSV file or a
            workbook.
        lon: The longitude of the place in degrees, or its easting in `crs`.
        lat: The latitude of the place in degrees, or its northing in `crs`.
        crs: The CRS of the place.
        monitor_start: The first day of monitoring. A table or a cube needs it.
        detector: The keys of a [detector] table. These two take the place of a job's own. For a
            table or a cube, it may be a `PixelDetector` as in `detect`.
        day_first: Whether 01/02/2024 in a table is 1 February. It is needed only if no other
            date shows the order.
    """
    has_place = lon is not None or lat is not None
    if not isinstance(subject, MapsLike | Table):
        raise InputError(
            f"explain takes a job, a cube or a pandas series or frame, not a "
            f"{type(subject).__name__}."
        )
    is_series = isinstance(subject, pd.Series | pd.DataFrame) or is_table_file(subject)
    if (is_series and has_place) or (
        (is_series or isinstance(subject, Table)) and not monitor_start
    ):
        raise InputError(
            "A series has no place, but like a cube it needs a start: explain(series, "
            'monitor_start="2019-01-01"), or --monitor-start on the command line.'
        )
    if isinstance(subject, pd.Series | pd.DataFrame):
        subject = series_of(subject, day_first)
    elif is_series and isinstance(subject, str | Path):
        subject = read_series(subject, day_first)
    if isinstance(subject, xr.Dataset | xr.DataArray) and not has_place:
        return explain_series(subject, monitor_start, detector)
    if not isinstance(lon, Real) or not isinstance(lat, Real):
        raise InputError(
            f"The place {lon!r}, {lat!r} is not two numbers. Give the longitude and the latitude."
        )
    if isinstance(subject, xr.Dataset | xr.DataArray):
        detection = prepare(subject, monitor_start, detector, announce=False)
        return explain_pixel(detection, *_locate_in_cube(detection, float(lon), float(lat), crs))
    maps = _with_settings(resolve_maps(subject), monitor_start, detector)
    why = PointExplainer.of(maps).explain(float(lon), float(lat), crs)
    # A trial of cap or drift changes the rule too, which the reader must not take for their effect.
    if detector is not None and (note := rule_note(maps.job().detector, why.detector.rule)):
        return replace(why, notes=(*why.notes, note))
    return why


def _with_settings(maps: MapsLocation, monitor_start: object, detector: Any) -> MapsLocation:
    if monitor_start is None and detector is None:
        return maps
    job, tables = maps.job(), dict[str, Any]()
    if detector is not None:
        settings, own = settings_and_object(detector)
        if own is not None:
            raise InputError(
                "A job takes your own detector only by its registered name. Give that as method, "
                "or explain a place in open_cube(job)."
            )
        tables["detector"] = settings
    if monitor_start is not None:
        tables["period"] = job.period.replace(monitor_start=monitor_start)
    # Both change at once, since the detector decides how long the history must be.
    return MapsLocation(maps.folder, job.replace(**tables))


def _locate_in_cube(detection: Detection, x: float, y: float, crs: str) -> tuple[Window, str]:
    cube = detection.source
    if detection.pixel_dims != ("y", "x") or not cube.rio.crs:
        raise InputError(
            "To find a place in the cube, it needs the dimensions y and x and a CRS. Give it one "
            'with .rio.write_crs(), or choose the pixel: cube.sel(x=..., y=..., method="nearest").'
        )
    shape = (cube.sizes["y"], cube.sizes["x"])
    return locate_pixel(x, y, crs, cube.rio.crs, transform_of(cube), shape)


def explain_series(
    table: xr.Dataset | xr.DataArray, monitor_start: object, detector: Any
) -> Explanation:
    """Explain a cube of one pixel, as `detect` would map it."""
    settings = settings_and_object(detector)[0]
    if settings.method == "extremes" or settings.normalise != "none" or settings.screen:
        raise InputError(
            "This detector compares a pixel with the forest around it, which a series lacks. "
            'Explain a place in a job or a cube, or use no screen, no "extremes" and '
            'normalise = "none".'
        )
    detection = prepare(table, monitor_start, detector, announce=False)
    if detection.cube[COVER].size > 1:
        raise InputError(
            f"The cube has the sizes {dict(table.sizes)}, which is not one pixel. Choose one: "
            "explain(cube, lon, lat, monitor_start=...)."
        )
    return explain_pixel(detection, Window(0, 0, 1, 1), "Series")


def explain_pixel(detection: Detection, pixel: Window, place: str) -> Explanation:
    """Explain one pixel of a prepared cube, computing only the neighbours that it depends on."""
    cube, method = detection.cube, detection.method
    whole = Window(0, 0, *cube[COVER].shape)
    core = detection.cells.around(pixel, whole.shape) if method.has_control else pixel
    frame = core.pad(method.halo).overlap(whole)
    assert frame is not None
    # `delayed` gives the cover keys of its own, as a map may be computing it too.
    observations, assumed, cover = dask.compute(
        detection.observations(frame, detection.area_percentiles()),
        detection.assumptions,
        dask.delayed(int)(cube[COVER].data[pixel.row, pixel.col]),
    )
    at = (pixel.row - frame.row, pixel.col - frame.col)
    found = trace(method, detection.detector, detection.start, observations, at)
    status = Status(cover or found.layers[STATUS.name])
    return Explanation(
        place,
        status,
        detection.start,
        detection.detector,
        method.signals,
        found,
        notes=(*filter(None, [assumed]), *detection.notes),
    )
