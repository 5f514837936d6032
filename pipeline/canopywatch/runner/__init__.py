"""The steps of a job, in order: see `run.run`."""
