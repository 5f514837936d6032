"""Near real-time forest change maps from Sentinel-2, on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from canopywatch.assess.accuracy import assess_accuracy as assess_accuracy
    from canopywatch.assess.builtup import assess_built_up as assess_built_up
    from canopywatch.assess.calibrate import calibrate as calibrate
    from canopywatch.assess.sample import draw_sample as draw_sample
    from canopywatch.assess.train import train as train
    from canopywatch.core.layers import Status as Status
    from canopywatch.cube.opening import open_cube as open_cube
    from canopywatch.detectors.detect import detect as detect
    from canopywatch.detectors.own import PixelDetector as PixelDetector
    from canopywatch.errors import BusyError as BusyError
    from canopywatch.errors import CanopywatchError as CanopywatchError
    from canopywatch.errors import ClusterError as ClusterError
    from canopywatch.errors import InputError as InputError
    from canopywatch.errors import OutputError as OutputError
    from canopywatch.errors import SourceError as SourceError
    from canopywatch.errors import StateError as StateError
    from canopywatch.explore import explain as explain
    from canopywatch.explore import show_map as show_map
    from canopywatch.fieldwork.alerts import alerts as alerts
    from canopywatch.fieldwork.review import review as review
    from canopywatch.job import Area as Area
    from canopywatch.job import Compute as Compute
    from canopywatch.job import Detector as Detector
    from canopywatch.job import Job as Job
    from canopywatch.job import LandCover as LandCover
    from canopywatch.job import Notify as Notify
    from canopywatch.job import Period as Period
    from canopywatch.job import Products as Products
    from canopywatch.job import Source as Source
    from canopywatch.products import open_output as open_output
    from canopywatch.products.frames import patches as patches
    from canopywatch.runner.check import check as check
    from canopywatch.runner.export import export as export
    from canopywatch.runner.plan import plan as plan
    from canopywatch.runner.run import run as run
    from canopywatch.runner.status import status as status
    from canopywatch.seasons.anomaly import growth_anomaly as growth_anomaly
    from canopywatch.seasons.greenup import calibrate_season as calibrate_season
    from canopywatch.seasons.greenup import season as season
    from canopywatch.twodate import classify as classify
    from canopywatch.twodate import compare as compare
    from canopywatch.twodate import time_features as time_features

__version__ = "0.2.0"

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "Area": "job",
    "Compute": "job",
    "Detector": "job",
    "Job": "job",
    "LandCover": "job",
    "Notify": "job",
    "Period": "job",
    "Products": "job",
    "Source": "job",
    "CanopywatchError": "errors",
    "InputError": "errors",
    "SourceError": "errors",
    "OutputError": "errors",
    "BusyError": "errors",
    "StateError": "errors",
    "ClusterError": "errors",
    "Status": "core.layers",
    "open_cube": "cube.opening",
    "detect": "detectors.detect",
    "PixelDetector": "detectors.own",
    "check": "runner.check",
    "plan": "runner.plan",
    "run": "runner.run",
    "status": "runner.status",
    "alerts": "fieldwork.alerts",
    "review": "fieldwork.review",
    "open_output": "products",
    "patches": "products.frames",
    "export": "runner.export",
    "explain": "explore",
    "show_map": "explore",
    "draw_sample": "assess.sample",
    "assess_accuracy": "assess.accuracy",
    "assess_built_up": "assess.builtup",
    "calibrate": "assess.calibrate",
    "train": "assess.train",
    "compare": "twodate",
    "time_features": "twodate",
    "classify": "twodate",
    "season": "seasons.greenup",
    "calibrate_season": "seasons.greenup",
    "growth_anomaly": "seasons.anomaly",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
