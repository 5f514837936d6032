"""What cron and its scripts see: exit codes, log lines and status."""

import json
import logging
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from canopywatch import cli, errors
from canopywatch.cluster import connecting
from canopywatch.io.storage import Folder
from canopywatch.state.lock import locked
from support.dialects import BUILT_PERIOD
from support.watching import EARLY, differing

JOB = """\
[area]
bbox = [500000, 5199680, 500320, 5200000]
crs = "EPSG:32633"
[source]
catalog = "items.json"
[period]
history_start = {history_start}
monitor_start = {monitor_start}
end = {end}
[products]
min_patch_ha = 0
report = false
[detector]
signals = ["B04", "B11"]
""".format_map(BUILT_PERIOD)


@pytest.fixture
def job_file(early):
    (early.folder / "job.toml").write_text(JOB)
    return early.folder / "job.toml"


@pytest.fixture
def command(monkeypatch, capsys, job_file):
    """Runs a command on the job, and gives its exit code, output and errors."""
    logger = logging.getLogger("canopywatch")

    def call(name, *arguments):
        monkeypatch.setattr(sys, "argv", ["canopywatch", name, *map(str, (job_file, *arguments))])
        monkeypatch.setattr(logger, "handlers", [])
        with pytest.raises(SystemExit) as end:
            cli.main()
        return end.value.code, *capsys.readouterr()

    level = logger.level
    yield call
    logger.setLevel(level)


def test_cron_gets_plain_lines(early, job_file, items, one_pass):
    early.publish(items)
    done = subprocess.run(
        [sys.executable, "-m", "canopywatch", "run", job_file],
        capture_output=True,
        text=True,
        env=os.environ | {"FORCE_COLOR": "1", "LC_ALL": "C"},
    )
    assert done.returncode == 0, done.stderr
    lines = done.stderr.splitlines()
    assert [n for n in lines if not re.match(r"[\d-]+T[\d:+-]+ (INFO|WARNING) \w", n)] == []
    assert lines[-1].endswith("Monitoring: 1 of 1 blocks.")
    assert "\x1b" not in done.stdout + done.stderr and "38 used (7 new)" in done.stdout
    assert differing(early.maps(), one_pass(items).maps()) == []


def test_status_needs_no_catalogue_and_no_lock(command, early, items):
    (early.folder / "items.json").unlink()
    day = items[EARLY - 1]["properties"]["datetime"][:10]
    with locked(Folder(str(early.output / "state"))):
        code, text, _ = command("status")
        record = json.loads(command("status", "--json")[1])
    assert code == 0 and f"Run 1, finished {record['finished']}" in text
    assert "0.36 ha in 1 patch" in text and f"the last of {day}" in text
    assert (record["last_scene"], record["areas_ha"]["confirmed"]) == (day, 0.36)


def test_until_and_restart(command, early, items):
    early.publish(items)
    assert "32 used (1 new)" in command("run", "--until", "2022-02-20")[1]
    assert "38 used (38 new)" in command("run", "--restart")[1]


def test_each_failure_has_its_exit_code_and_one_line(command, early, job_file, items, monkeypatch):
    def code_of(*arguments):
        code, _, text = command(*arguments)
        assert text.splitlines()[-1].startswith("Error: ") and "Traceback" not in text
        return code

    assert code_of("run", "--until", "soon") == 2
    assert code_of("run", "--until", "2021-01-01") == 2
    assert code_of("run", "--output", job_file) == 4
    with locked(Folder(str(early.output / "state"))):
        assert code_of("run") == 5
    assert code_of("status", "--output", early.folder / "elsewhere") == 6

    broken = json.loads(json.dumps(items[EARLY]).replace(".tif", ".absent.tif"))
    early.publish([*items[:EARLY], broken])
    job_file.write_text(JOB.replace("[source]\n", '[source]\non_unreadable = "stop"\n'))
    assert code_of("run") == 3
    monkeypatch.setattr(connecting, "CONNECT_S", 0.2)
    assert code_of("run", "--scheduler", "tcp://127.0.0.1:1") == 7
    job_file.write_text(f"{JOB}threshold = 33\n")
    assert code_of("run") == 6


def test_every_exit_code_is_documented():
    page = (Path(__file__).parents[2] / "docs" / "reruns.md").read_text(encoding="utf-8")
    for kind in errors.CanopywatchError.__subclasses__():
        assert re.search(rf"^\| {kind.exit_code} \| `{kind.__name__}`", page, re.MULTILINE)
