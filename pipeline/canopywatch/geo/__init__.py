"""Outlines on the ground: users' vector files, and the area that a job names."""
