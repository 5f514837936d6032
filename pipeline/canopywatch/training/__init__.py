"""Fitting a detector's screen or densities to reference points."""

from canopywatch.training.fitting import Training, train

__all__ = ["Training", "train"]
