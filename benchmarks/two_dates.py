"""Accuracy of the two-date methods, as Markdown tables.

    python -m benchmarks.two_dates [FOLDER]

FOLDER holds `france` and `romania`, each with a job.toml and a reference.tif. Without it, only
the simulated pairs are scored.
"""

import logging
import sys
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr

import canopywatch as cw
from canopywatch.simulate.schedule import LANDSAT, RADAR, SENTINEL_2

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from support.pairs import pixel_f1, recalibrated, simulated_pair, stand_errors

SUMMERS = "2018-06-01/2018-08-31", "2019-06-01/2019-08-31"
FOREST_NDVI = 0.8
SEEDS = range(3)


def real_scores(site: Path) -> dict[str, str]:
    """F1 by default and, in brackets, at the threshold that suits the reference best."""
    job = cw.Job.from_file(site / "job.toml")
    with rasterio.open(site / "reference.tif") as file:
        reference = file.read(1)
    scores = {}
    for method in ("autochange", "cva", "mad"):
        result = cw.compare(*SUMMERS, method, job=job).compute()
        eligible = result.status != cw.Status.NO_DATA
        if method == "autochange":
            eligible = changed(cw.compare(*SUMMERS, job=job, threshold=0))
        best = max(
            pixel_f1(eligible & (result.magnitude > threshold), reference)
            for threshold in np.nanquantile(result.magnitude, np.linspace(0, 1, 101))
        )
        scores[f"`{method}`"] = f"{pixel_f1(changed(result), reference):.2f} ({best:.2f})"

    cube = cw.open_cube(job, bands=["NDVI"])
    summers = (cube.sel(time=slice(*summer.split("/"))) for summer in SUMMERS)
    medians = [cw.time_features(one, signals="NDVI").NDVI_p50.compute() for one in summers]
    maps = [median > FOREST_NDVI for median in medians]
    for name, ndvi in {
        "`classes`": None,
        "`classes`, tested by the lowest NDVI": SUMMERS,
        "`classes`, tested by the median NDVI": medians,
    }.items():
        result = cw.compare(*maps, "classes", job=job, ndvi=ndvi, loss_only=True)
        scores[name] = f"{pixel_f1(changed(result), reference):.2f}"
    return scores


def simulated_scores(seed: int) -> dict[str, str]:
    """Autochange's omission and commission by stand."""
    before, after, truth = simulated_pair(1024, seed=seed)
    plain, masked, other = (
        changed(cw.compare(before, later, mask=mask))
        for later, mask in ((after, None), (after, truth.forest), (recalibrated(after), None))
    )

    landsat, _, _ = simulated_pair(1024, seed=seed, sensors=(LANDSAT, SENTINEL_2))
    _, radar, _ = simulated_pair(1024, seed=seed, sensors=(SENTINEL_2, RADAR))
    at_30_m = landsat.isel(y=slice(1, None, 3), x=slice(1, None, 3))
    from_landsat, to_radar, to_radar_at_120 = (
        changed(cw.compare(*images, mask=truth.forest, threshold=limit).reindex_like(truth))
        for *images, limit in ((at_30_m, after, None), (before, radar, None), (before, radar, 120))
    )

    def errors(cut: np.ndarray, **rule: int) -> str:
        return " / ".join(f"{error:.1%}" for error in stand_errors(cut, truth, **rule))

    return {
        "Area cut": f"{float(truth.cut.mean()):.1%}",
        "Forest stands of 0.1 ha or more": errors(plain),
        "Forest stands of any size": errors(plain, min_pixels=1),
        "Stands and fields of 0.1 ha or more": errors(plain, fields=True),
        "The same, with a forest mask": errors(masked, fields=True),
        "Landsat, then Sentinel-2, with the mask": errors(from_landsat),
        "Sentinel-2, then one radar scene, with the mask": errors(to_radar),
        "The same, with `threshold=120`": errors(to_radar_at_120),
        "Pixels that differ after a gain and offset": str((plain != other).sum()),
    }


def changed(result: xr.Dataset) -> np.ndarray:
    return result.status.values == cw.Status.CONFIRMED


def print_table(columns: dict[str, dict[str, str]]) -> None:
    print("| |", " | ".join(columns), "|")
    print("|---" * (len(columns) + 1) + "|")
    for row in next(iter(columns.values())):
        print("|", row, "|", " | ".join(column[row] for column in columns.values()), "|")
    print()


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for folder in map(Path, sys.argv[1:]):
        print_table({site.title(): real_scores(folder / site) for site in ("france", "romania")})
    print_table({f"Seed {seed}": simulated_scores(seed) for seed in SEEDS})
