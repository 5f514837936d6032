"""The detectors whose accuracy is compared, each as a function from a site to its alerts."""

import itertools
from collections.abc import Callable
from datetime import date
from functools import partial

import numpy as np
import xarray as xr

import canopywatch as cw
from benchmarks.sites import Alerts, Site

Rival = Callable[[Site], Alerts]

_UNIX_ORDINAL = date(1970, 1, 1).toordinal()
_NRT_BREAK, _CCD_CLOUD = 3, 4


def layers_of(site: Site, until: str | None = None, **keys: object) -> xr.Dataset:
    """Compute our layers of a site, from its scenes up to the day `until`."""
    cube, detector = site.cube.sel(time=slice(until)), site.keys | keys
    return cw.detect(cube, monitor_start=site.start, detector=detector).compute()


def ours(site: Site, **keys: object) -> Alerts:
    return alerts_in(layers_of(site, **keys), site)


def alerts_in(layers: xr.Dataset, site: Site) -> Alerts:
    return Alerts(layers["change_date"].values, layers["onset_date"].values, site.scored)


def _nrt(site: Site, monitor: object, fit: str) -> Alerts:
    """Run nrt on NDMI, or on a site's only index."""
    cube = site.cube
    if len(cube) == 1:
        (ndmi,) = cube.values()
    else:
        ndmi = (cube["B8A"] - cube["B11"]) / (cube["B8A"] + cube["B11"])
    ndmi = ndmi.assign_coords({dim: np.arange(ndmi.sizes[dim]) for dim in "yx"})
    is_history = ndmi.time.values < site.start
    monitor.fit(ndmi[is_history], method=fit)
    for time, image in zip(ndmi.time.values[~is_history], ndmi.values[~is_history], strict=True):
        monitor.monitor(image, time.astype("M8[s]").item())
    never = np.full(site.scored.shape, "NaT", "M8[D]")
    confirmed = np.where(monitor.mask == _NRT_BREAK, monitor.detection_date.astype("M8[D]"), never)
    return Alerts(confirmed, never, site.scored)


def nrt_mosum(site: Site, harmonics: int, fit: str, critical: float) -> Alerts:
    from nrt.monitor.mosum import MoSum

    monitor = MoSum(trend=False, harmonic_order=harmonics, mask=site.scored.astype(np.uint8))
    # Its `sensitivity` spans too narrow a range of critical values.
    monitor.critval = critical
    return _nrt(site, monitor, fit)


def nrt_iqr(site: Site, harmonics: int, sensitivity: float, boundary: int) -> Alerts:
    from nrt.monitor.iqr import IQR

    mask = site.scored.astype(np.uint8)
    return _nrt(site, IQR(False, harmonics, sensitivity, mask, boundary), "OLS")


def pyxccd(site: Site, algorithm: str, p_cg: float, conse: int) -> Alerts:
    """The first break that brightens B11, taken as confirmed by its `conse`-th clear view.

    It is slow, so it gets every fourth pixel of an image each way. Points are all tried.
    """
    from pyxccd import cold_detect_flex, sccd_detect_flex

    bands = [band for band in ("B04", "B11", "B8A", "B12", "B05") if band in site.cube]
    stack = site.cube[bands].to_dataarray().transpose("y", "x", "time", ...).values
    days = site.cube.time.values.astype("M8[D]")
    ordinals, start = (one.astype(np.int64) + _UNIX_ORDINAL for one in (days, site.start))
    step, tried = 1 if len(site.scored) == 1 else 4, np.zeros_like(site.scored)
    tried[::step, ::step] = site.scored[::step, ::step]
    confirmed, onset = np.full((2, *tried.shape), "NaT", "M8[D]")
    detect = cold_detect_flex if algorithm == "cold" else sccd_detect_flex

    for pixel in zip(*np.nonzero(tried), strict=True):
        clear = np.isfinite(stack[pixel]).all(axis=1)
        values = np.nan_to_num(stack[pixel] * 10_000).round().astype(np.int64)
        quality = np.where(clear, 0, _CCD_CLOUD)
        found = detect(
            ordinals, values, quality, 20, p_cg, conse, tmask_b1_index=1, tmask_b2_index=2
        )
        for segment in found if algorithm == "cold" else found.rec_cg:
            certain = algorithm != "cold" or segment["change_prob"] == 100
            if certain and segment["t_break"] >= start and segment["magnitude"][1] > 0:
                views = days[clear & (ordinals >= segment["t_break"])][:conse]
                onset[pixel], confirmed[pixel] = views[0], views[-1]
                break
    return Alerts(confirmed, onset, tried)


def _set_ups(rival: Callable, **grid: tuple) -> list[partial]:
    combinations = itertools.product(*grid.values())
    return [partial(rival, **dict(zip(grid, values, strict=True))) for values in combinations]


_CCD_GRID = {"p_cg": (0.99, 0.999), "conse": (4, 6)}
SET_UPS: dict[str, list[partial]] = {
    "Default": [partial(ours)],
    '`rule = "controlled"`': [partial(ours, rule="controlled")],
    '`rule = "joint"`': [partial(ours, rule="joint")],
    "`puhm2020`": [partial(ours, preset="puhm2020")],
    "nrt MoSum": _set_ups(nrt_mosum, harmonics=(1, 2), fit=("OLS",), critical=(1.34, 2.1, 3.2, 5)),
    "nrt IQR": _set_ups(nrt_iqr, harmonics=(1, 2), sensitivity=(1, 1.5, 2, 3), boundary=(3, 5)),
    "pyxccd COLD": _set_ups(partial(pyxccd, algorithm="cold"), **_CCD_GRID),
    "pyxccd S-CCD": _set_ups(partial(pyxccd, algorithm="sccd"), **_CCD_GRID),
}
