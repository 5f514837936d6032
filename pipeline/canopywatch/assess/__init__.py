"""Accuracy that users can measure for themselves: sampling, assessment and calibration."""
