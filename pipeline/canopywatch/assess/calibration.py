"""`calibrate`: choose a job's detector settings from its own forest."""

import math
from collections.abc import Sequence
from pathlib import Path

from canopywatch.assess.candidates import Sweep
from canopywatch.assess.findings import Calibration
from canopywatch.assess.holdback import rehearse
from canopywatch.assess.references import read_references
from canopywatch.assess.tuning import tune
from canopywatch.errors import InputError
from canopywatch.job import Job, as_job

DEFAULT_FALSE_ALARMS = 0.005


def calibrate(
    job: Job | str | Path,
    references: str | Path | None = None,
    *,
    false_alarms: float | None = None,
    sweep: Sweep | None = None,
    block_m: float | None = None,
    column: str | None = None,
    changed: Sequence[str | float] = (),
    crs: str | None = None,
    layer: str | None = None,
    day_first: bool | None = None,
    complete: bool = False,
) -> Calibration:
    """Try many settings on one reading of the scenes. The job's output is not touched.

    With `references`, it takes the earliest of the most accurate settings that flag at most a
    share `false_alarms` of stable forest, and validates that on squares of `block_m`. `sweep`
    gives the values to try by key. The options from `column` on are those of `assess_accuracy`.

    Without, it takes the most sensitive threshold that would have flagged at most `false_alarms`
    (0.005 by default) in the last year of the history.
    """
    job = as_job(job)
    if false_alarms is not None and not 0 < false_alarms < 0.5:
        raise InputError(
            f"false_alarms = {false_alarms:g} is not a share between 0 and 0.5. For 0.5%, give "
            "0.005."
        )
    if block_m is not None and not 0 < block_m < math.inf:
        raise InputError(f"block_m = {block_m:g} is no length. Give metres, such as 2000.")
    if references is None:
        if sweep or block_m or column or changed or crs or layer or complete:
            raise InputError(
                "Without references only the rate of false alarms can be set. Give references, or "
                "leave out the other options."
            )
        return rehearse(job, false_alarms or DEFAULT_FALSE_ALARMS)
    known = read_references(
        references,
        column=column,
        changed=changed,
        crs=crs,
        layer=layer,
        day_first=day_first,
        complete=complete,
    )
    return tune(job, known, sweep, false_alarms, block_m)
