"""What a command costs, over all the processes that it starts. Linux only."""

import ctypes
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

_ADOPT_ORPHANS = 36  # PR_SET_CHILD_SUBREAPER
_POLL_S = 0.02
_POLLS_PER_LOOK = 15
CANOPYWATCH = (sys.executable, "-m", "canopywatch")


@dataclass(frozen=True)
class Cost:
    cpu_s: float
    wall_s: float
    client_mib: float = 0
    """The peak resident memory of the first process."""
    worker_mib: float = 0
    """The largest peak among the others."""
    open_files: int = 0
    """The most that one process was seen to have."""

    def __str__(self) -> str:
        return f"{self.cpu_s:.1f} CPU-s, {self.wall_s:.1f} s wall"


def measure(*command: object, until: Callable[[], bool] = lambda: False) -> Cost:
    """Run `command` to its end, or kill it once `until()`."""
    # Workers that outlive their parent become ours, or their time would count for nobody.
    ctypes.CDLL(None).prctl(_ADOPT_ORPHANS, 1)
    peaks: dict[int, float] = {}
    cpu_s, wall_s, open_files, polls = 0.0, None, 0, 0
    with tempfile.TemporaryFile() as log:
        start = time.perf_counter()
        words = list(map(str, command))
        first = subprocess.Popen(words, stdout=log, stderr=log, start_new_session=True)
        with suppress(ChildProcessError):
            while True:
                pid, status, usage = os.wait4(-first.pid, os.WNOHANG)
                if pid:
                    cpu_s += usage.ru_utime + usage.ru_stime
                    if pid == first.pid:
                        first.returncode = os.waitstatus_to_exitcode(status)
                        wall_s = time.perf_counter() - start
                    continue
                stopping = until()
                if stopping or polls % _POLLS_PER_LOOK == 0:
                    open_files = max(open_files, _look(first.pid, peaks))
                if stopping:
                    with suppress(ProcessLookupError):
                        os.killpg(first.pid, signal.SIGKILL)
                polls += 1
                time.sleep(_POLL_S)
        if first.returncode and not until():
            log.seek(0)
            raise RuntimeError(f"{' '.join(words)} failed:\n{log.read().decode()[-4000:]}")
    assert wall_s is not None
    return Cost(cpu_s, wall_s, peaks.pop(first.pid, 0), max(peaks.values(), default=0), open_files)


def best_of_turns(*trials: Callable[[], Cost], turns: int = 2) -> list[Cost]:
    """Each trial's least CPU time. Taking turns evens out a machine whose speed drifts."""
    costs = [[trial() for trial in trials] for _ in range(turns)]
    return [min(own, key=lambda cost: cost.cpu_s) for own in zip(*costs, strict=True)]


def _look(pid: int, peaks: dict[int, float]) -> int:
    """Note each process's peak memory, which the kernel keeps. Returns the most open files."""
    most = 0
    with suppress(psutil.Error, OSError):
        first = psutil.Process(pid)
        for process in (first, *first.children(recursive=True)):
            status = Path(f"/proc/{process.pid}/status").read_text()
            if peak := re.search(r"VmHWM:\s*(\d+)", status):
                peaks[process.pid] = int(peak[1]) / 1024
                most = max(most, process.num_fds())
    return most
