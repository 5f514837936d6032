"""Print how often a simulated event lies between a pixel's `last_intact_date` and `onset_date`."""

import argparse
import logging
from datetime import date

import dask
import numpy as np
import pandas as pd

import canopywatch as cw
from canopywatch.simulate import Event, Scenario, simulate_cube
from canopywatch.simulate.events import CHANGES
from canopywatch.simulate.stands import Cover

SEEDS = range(31, 55)
"""None of these had a part in choosing the rules."""


def confirmed_pixels(seed: int) -> pd.DataFrame:
    """Return a row for each changed pixel that is confirmed, in a landscape with much felling."""
    scenario = Scenario(
        seed=seed,
        size=128,
        history_start=date(2017, 1, 1),
        monitor_start=date(2020, 1, 1),
        end=date(2022, 12, 31),
        cut_share=0.14,
        thinning_share=0.16,
    )
    cube, truth = simulate_cube(scenario)
    truth = truth.compute()
    found = cw.detect(cube.where(truth["forest"]), monitor_start=scenario.monitor_start).compute()
    chosen = np.isin(truth["kind"], CHANGES) & found["change_date"].notnull().values
    event = truth["event_date"].values[chosen]
    intact, onset = (found[name].values[chosen] for name in ("last_intact_date", "onset_date"))
    return pd.DataFrame(
        {
            "event": [Event(kind).name.lower() for kind in truth["kind"].values[chosen]],
            "forest": [Cover(cover).name.lower() for cover in truth["forest_type"].values[chosen]],
            "between": (intact < event) & (event <= onset),
            "early": onset < event,
            "days": (onset - intact) / np.timedelta64(1, "D"),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.dates", description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=SEEDS)
    seeds = parser.parse_args().seeds
    logging.getLogger("canopywatch").setLevel(logging.ERROR)
    with dask.config.set(scheduler="synchronous"):
        pixels = pd.concat(map(confirmed_pixels, seeds))
    table = pixels.groupby(["event", "forest"]).agg(
        pixels=("between", "size"),
        between=("between", "mean"),
        onset_too_early=("early", "mean"),
        median_days=("days", "median"),
    )
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
