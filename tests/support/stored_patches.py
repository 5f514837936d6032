"""Makes the stored output in which two fellings of different years are one marked patch.

    PYTHONPATH=tests:<release 97c3854>/pipeline python -m support.stored_patches

That release joined all confirmed ground that touches. The archive is never made again.
"""

import tempfile
from pathlib import Path

import numpy as np

import canopywatch as cw
from support.dialects import (
    BUILT_CUT,
    BUILT_PERIOD,
    RESOLUTIONS,
    built_series,
    write_items,
    write_series,
)
from support.small_jobs import in_threads
from support.stored_detectors import FOLDER, pack
from support.watching import DIALECT, EARLY, HISTORY

ARCHIVE = "joined-patches.tar.xz"
FELLED_2022 = BUILT_CUT
FELLED_2021 = np.s_[BUILT_CUT[0].stop : BUILT_CUT[0].stop + 6, BUILT_CUT[1]]
"""It is the smaller felling and the southern one, so only its age can keep it the first id."""

_JOB = """\
# The scenes are synthetic.
output = "out"
[area]
bbox = {bounds}
crs = "EPSG:32633"
[source]
catalog = "items.json"
[period]
history_start = {history_start}
monitor_start = {monitor_start}
end = {end}
[products]
report = false
[compute]
block_size = 16
"""


def _fill(folder):
    """Run after each felling and mark the patch. all.json lists one scene more than items.json."""
    series = built_series()
    for product in series[HISTORY:]:
        for band, value in {"B04": 1200, "B8A": 2000, "B11": 2800}.items():
            step = RESOLUTIONS[band] // 10
            window = (slice(side.start // step, side.stop // step) for side in FELLED_2021)
            product.pixels[band][*window] = value
    items = write_series(folder, DIALECT, series)
    write_items(folder, items, "all.json")
    (folder / "job.toml").write_text(_JOB.format(bounds=list(series[0].bounds), **BUILT_PERIOD))
    job = cw.Job.from_file(folder / "job.toml")
    for count in (EARLY, -1):
        write_items(folder, items[:count])
        cw.run(job)
    visit = {"review": "real", "note": "seen whole", "review_date": "2022-07-01"}
    cw.alerts(job, since=0).table.assign(**visit).to_csv(folder / "marks.csv", index=False)
    cw.review(job, folder / "marks.csv")
    for item in items[:-1]:
        for asset in item["assets"].values():
            (folder / asset["href"]).unlink()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, in_threads():
        _fill(Path(scratch))
        pack(scratch, FOLDER / ARCHIVE)
