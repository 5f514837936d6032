"""Near real-time forest change maps from Sentinel-2, on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from canopywatch.detectors.lazy import detect as detect
    from canopywatch.job import Detector as Detector
    from canopywatch.job import Job as Job

__version__ = "0.1.0"

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "Area": "job",
    "Compute": "job",
    "Detector": "job",
    "Job": "job",
    "LandCover": "job",
    "Period": "job",
    "Products": "job",
    "Source": "job",
    "CanopywatchError": "errors",
    "InputError": "errors",
    "Status": "layers",
    "open_cube": "runner.opening",
    "detect": "detectors.lazy",
    "plan": "runner.planning",
    "run": "runner.run",
    "status": "runner.status",
    "open_output": "products",
    "explain": "explore",
    "show_map": "explore",
    "draw_sample": "assess",
    "assess_accuracy": "assess",
    "calibrate": "assess",
    "train": "training",
    "compare": "twodate",
    "time_features": "twodate",
    "classify": "twodate",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
