"""Detectors: observations in, layers out. Each is a `Method` that can stop and go on."""
