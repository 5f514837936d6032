"""Kernels compile once, however many processes start together and wherever they are installed."""

import os
import subprocess
import sys

from canopywatch.kernels import compile as compiling

SCRIPT = """
import numpy as np
from canopywatch.kernels.pixels import doubled
assert doubled(np.ones((1, 1, 2), np.float32)).sum() == 8
"""


def test_processes_that_start_together_compile_once(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", SCRIPT], env=environment, stdout=subprocess.PIPE, text=True
        )
        for _ in range(3)
    ]
    logs = [process.communicate()[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0, 0]
    assert sorted("data saved" in log for log in logs) == [False, False, True]


def test_a_read_only_install_falls_back_on_the_next_place(tmp_path, monkeypatch):
    (blocked := tmp_path / "installed").write_text("not a folder")
    (module := tmp_path / "kernel.py").write_text("from canopywatch.kernels.lanes import load")
    monkeypatch.setattr(compiling, "_cache_parents", lambda _: [blocked, tmp_path / "home"])
    assert compiling.cache_folder.__wrapped__(module).parent == tmp_path / "home"
    monkeypatch.setattr(compiling, "_cache_parents", lambda _: [blocked])
    assert compiling.cache_folder.__wrapped__(module) is None
