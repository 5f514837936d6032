"""Two dates of one place, with known cuts."""

from datetime import datetime

import numpy as np
import rasterio
import xarray as xr

from canopywatch.grid import Grid, Window
from canopywatch.simulate import Event, Scenario
from canopywatch.simulate.cube import _observe
from canopywatch.simulate.landscape import build_landscape
from canopywatch.simulate.scenario import BANDS
from canopywatch.simulate.schedule import SENTINEL_2, Acquisition, schedule
from canopywatch.simulate.truth import on_grid, truth_arrays

SUMMERS = datetime(2021, 7, 15, 10), datetime(2022, 7, 25, 10)


def simulated_pair(size, *, seed=0, cut_share=0.033, sensors=(SENTINEL_2, SENTINEL_2)):
    """Clear summer scenes of the simulator a year apart, and `cut` and `stand` between them.

    The default share of forest stands comes to about 2% of the area.
    """
    scenario = Scenario(
        seed=seed,
        size=size,
        history_start="2020-07-01",
        monitor_start="2021-07-20",
        end="2022-07-25",
        bands=BANDS,
        cloudiness=0,
        cut_share=cut_share,
        windthrow_share=0,
        thinning_share=0,
        dieback_share=0,
        landsat=True,
        radar=True,
    )
    land = build_landscape(scenario, Window(0, 0, size, size))
    orbits = {scene.sensor: scene.orbit for scene in schedule(scenario)}
    truth = truth_arrays(land, [])
    parts = [
        _observe(Acquisition(scenario, sensor, time, orbits[sensor]), land)
        for sensor, time in zip(sensors, SUMMERS, strict=True)
    ]
    parts.append({"cut": truth["kind"] == Event.CLEAR_CUT, "stand": truth["stand"]})
    parts[-1]["forest"] = truth["forest"] == 1
    cropped = ({name: values[:size, :size] for name, values in part.items()} for part in parts)
    return [on_grid(part, scenario.grid, []).drop_dims("time") for part in cropped]


def stand_errors(changed, truth):
    """Omission and commission by stand. A stand counts when half its pixels agree.

    Where only gaps were felled, the gaps are one stand and what was left is another.
    """
    _, stands = np.unique(truth.stand.values * 2 + truth.cut.values, return_inverse=True)
    size, cut, mapped = (
        np.bincount(stands.ravel(), np.ravel(weights))
        for weights in (np.ones(stands.shape), truth.cut, changed)
    )
    cut, mapped = cut > 0, mapped >= size / 2
    return (cut & ~mapped).sum() / cut.sum(), (mapped & ~cut).sum() / max(mapped.sum(), 1)
