"""Control characters in users' text reach no terminal and break no XML, and files keep them."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import pytest

import canopywatch as cw
from canopywatch.display import Facts, get_logger
from canopywatch.errors import printable

NAME = "Forêt\x1b]0;title\x07\x9b2J\r\u202e 9"
SHOWN = r"Forêt\u001b]0;title\u0007\u009b2J\u000d\u202e 9"

COMMAND = f"""
import logging, sys, warnings, canopywatch, canopywatch.cli
def status(*arguments, **keywords):
    print({NAME!r})
    logging.getLogger("canopywatch.cube").info("%s", {NAME!r})
    logging.getLogger("another").warning("%s", {NAME!r})
    warnings.warn({NAME!r})
    raise FAULT({NAME!r})
canopywatch.status = status
FAULT = canopywatch.InputError if sys.argv.pop() == "ours" else RuntimeError
canopywatch.cli.main()
"""


@pytest.mark.parametrize("fault", ["ours", "unforeseen"])
def test_a_command_spells_them_out_in_its_output_logs_warnings_and_errors(tmp_path, fault):
    words = [sys.executable, "-c", COMMAND, "status", tmp_path, fault]
    done = subprocess.run(words, capture_output=True, encoding="utf-8", check=False)
    assert done.stdout.strip() == SHOWN
    assert done.stderr.count(SHOWN) == 4 and "\x1b" not in done.stderr


def test_results_errors_and_logs_spell_them_out_in_python(caplog):
    class Stand(Facts):
        def facts(self):
            return NAME, {"Stand": NAME}

    get_logger("canopywatch.io.tables").warning("%s", NAME)
    assert caplog.messages == [SHOWN] == [str(cw.InputError(NAME))]
    assert repr(Stand()).count(SHOWN) == 2


def test_every_module_logs_through_the_printable_logger():
    sources = Path(cw.__file__).parent.rglob("*.py")
    assert [path for path in sources if b"getLogger(__name__)" in path.read_bytes()] == []


def test_printed_json_keeps_its_meaning():
    assert json.loads(printable(json.dumps(NAME, ensure_ascii=False))) == NAME


def test_lists_of_alerts_stay_well_formed_and_tables_keep_the_text(watch, items, tmp_path):
    watch.run(items)
    found, name = cw.alerts(watch.output), f"{NAME}\uffff\x0b."
    found.table["stands"] = name
    assert "\x1b" not in repr(found) and r"\u001b" in repr(found)
    for suffix in ("gpx", "kml"):
        root = ElementTree.parse(found.write(tmp_path / f"visit.{suffix}")).getroot()
        assert "Forêt" in "".join(root.itertext())
    with zipfile.ZipFile(found.write(tmp_path / "visit.xlsx")) as book:
        parts = [ElementTree.fromstring(book.read(part)) for part in book.namelist()]
    assert any("Forêt_x001B_]0" in "".join(part.itertext()) for part in parts)
    assert name.encode() in found.write(tmp_path / "visit.csv").read_bytes()
