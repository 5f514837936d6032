"""Accuracy that users can measure for themselves: sampling, assessment and calibration."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from canopywatch.assess.accuracy import assess_accuracy as assess_accuracy
    from canopywatch.assess.calibration import calibrate as calibrate
    from canopywatch.assess.sampling import draw_sample as draw_sample

# Imported on first use, since reading references needs none of them.
_MODULES = {"assess_accuracy": "accuracy", "calibrate": "calibration", "draw_sample": "sampling"}
__all__ = ["assess_accuracy", "calibrate", "draw_sample"]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"{__name__} has no {name!r}")
