"""Importing any module of the package leaves the process as it was."""

import ast
import subprocess
import sys
from pathlib import Path

import canopywatch as cw
from support.servers import SECRET, serve_files

PACKAGE = Path(cw.__file__).parent
SCRIPT = """
import copy, gc, importlib, logging, os, signal, sys, threading, warnings
import dask, matplotlib, numcodecs.blosc, numpy, xarray

def settings():
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    return {
        "loggers": {
            one.name: state
            for one in loggers
            if isinstance(one, logging.Logger)
            and any(state := (one.level, [*one.filters], [*one.handlers], not one.propagate))
        },
        "log records": logging.getLogRecordFactory(),
        "blosc": (numcodecs.blosc.use_threads, numcodecs.blosc.get_nthreads()),
        "environment": dict(os.environ),
        "warnings": ([*warnings.filters], warnings.showwarning),
        "signals": [signal.getsignal(number) for number in signal.Signals],
        "gc": (gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()),
        "matplotlib": dict(dict.items(matplotlib.rcParams)),
        "dask": copy.deepcopy(dask.config.config),
        "numpy": numpy.geterr(),
        "xarray": dict(xarray.get_options()),
        "threads": threading.active_count(),
    }

before = settings()
for module in sys.argv[1:]:
    importlib.import_module(module)
    changed = [name for name, value in settings().items() if value != before[name]]
    assert not changed, f"{module} changes {changed}"
"""


def run_python(script, *arguments):
    done = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_importing_every_module_changes_nothing():
    paths = sorted(PACKAGE.rglob("*.py"))
    # What other libraries do at their own import is not this package's doing, so they go first.
    libraries = {
        ast.unparse(node)
        for path in paths
        for node in ast.parse(path.read_bytes()).body
        if isinstance(node, ast.Import | ast.ImportFrom)
        and not ast.unparse(node).split()[1].startswith(("canopywatch", "__future__"))
    }
    names = [".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in paths]
    modules = [name.removesuffix(".__init__") for name in names]
    run_python("\n".join([*sorted(libraries), SCRIPT]), *modules)


def test_the_first_request_of_a_process_logs_no_token(tmp_path):
    (tmp_path / "file").write_text("content")
    script = """
import logging, sys
from canopywatch.io.remote import web
logging.basicConfig(level=logging.DEBUG)
web.request(sys.argv[1], 10)
"""
    with serve_files(tmp_path) as server:
        log = run_python(script, f"{server.url}/file?sig={SECRET}")
    assert "GET /file" in log and SECRET not in log
