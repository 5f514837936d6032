"""Early warnings through whole runs: in the list, its exports, the pages and the messages."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import canopywatch as cw
from canopywatch.cli import app
from support.browser import chromium
from support.layer_sources import suspected
from support.watching import EARLY, Watch, failing_writes
from support.weekly import MARKUP, PRODUCTS, layer_table, write_stands

REAL, FALSE, LATER = np.s_[2:10, 2:12], np.s_[24:30, 4:12], np.s_[8:18, 20:29]


class DrawnWatch(Watch):
    """A job that sees one more scene each night, and whose layers are drawn by the test."""

    def __init__(self, folder, items, on=("alerts", "early"), report=False):
        write_stands(folder / "stands.geojson")
        products = PRODUCTS | {"stands": folder / "stands.geojson", "report": report}
        super().__init__(folder, products=products)
        self.items, self.seen = items, EARLY
        self.tell(*on)

    def tell(self, *on):
        self.tables["notify"] = {"urls_env": "FOREST_NOTIFY", "on": on}

    def night(self, provisional=(), confirmed=(), **options):
        codes = np.zeros((32, 32), np.uint8)
        for code, grounds in enumerate((provisional, confirmed), 1):
            for ground in grounds:
                codes[ground] = code
        self.seen += 1
        with mock.patch("canopywatch.runner.staging.StoredLayers", return_value=suspected(codes)):
            return self.run(self.items[: self.seen], **options)


def test_every_product_tells_of_a_warning_and_of_its_end(tmp_path, items, hook):
    watch = DrawnWatch(tmp_path, items, report=True)
    first = watch.night([REAL, FALSE])
    assert (first["new_alerts"]["count"], watch.new_alerts(), watch.archive()) == (0, [], {})
    assert hook.messages[0]["title"].endswith(": 2 early warnings")
    assert "Warning 2: 0.48 ha, stand 007, in Süd" in hook.messages[0]["message"]
    assert cw.alerts(watch.output, early=True, group="süd").table["warning_id"].tolist() == [2]
    day = pd.Timestamp(first["last_scene"])
    warned = f"arned on {day.day} {day:%b %Y} (warning 1)"

    with failing_writes("move", "run.json"), pytest.raises(cw.CanopywatchError):
        watch.night([LATER], [REAL])
    assert cw.alerts(watch.output, early=True).table["state"].tolist() == ["open", "open"]
    watch.night([LATER], [REAL])
    counts = {"open": 1, "open_ha": 0.9, "issued": 1, "confirmed": 1, "withdrawn": 1}
    assert watch.run()["early_warnings"] == counts
    summary = "1 open, on 0.90 ha. The last update issued 1, confirmed 1, withdrew 1."
    assert summary in " ".join(repr(cw.status(watch.output)).split())
    _, message = hook.messages
    assert message["title"].endswith("1 alert, and 1 early warning, and 1 early warning withdrawn")
    assert warned in message["message"]
    assert "because it faded" in message["message"]

    patches = cw.alerts(watch.output)
    assert warned in repr(patches)
    assert layer_table(patches.write(tmp_path / "new.gpkg"))["warning_id"].tolist() == [1]
    files = [tmp_path / f"early.{end}" for end in ("gpx", "kml", "xlsx", "csv", "geojson", "gpkg")]
    arguments = ["alerts", str(watch.output), "--early", *(f"--to={file}" for file in files)]
    printed = CliRunner().invoke(app, arguments, catch_exceptions=False).output
    assert "1 open, on 0.90 ha; 1 withdrawn, on 0.48 ha; 1 confirmed, on 0.80 ha" in printed
    for table in (pd.read_csv(files[3]), layer_table(files[5])):
        assert table["warning_id"].tolist() == [3, 2, 1]
    assert files[0].read_text().count("<wpt") == files[1].read_text().count("<Placemark") == 1
    assert "Early warning 3, 0.90 ha" in files[0].read_text()
    nothing = cw.alerts(watch.output, early=True, since=2)
    assert [nothing.write(file) for file in files] == files
    assert not len(nothing)

    with chromium(tmp_path / "profile") as browser:
        browser.open(watch.output / "report.html")
        assert summary in browser.text()
        assert warned in browser.text("#patch-1")
        assert "Withdrawn on" in browser.text("#warning-2")
        assert len(browser.find_all("svg.early path")) == 1
        browser.open(watch.output / "map.html", fragment="#warning=3")
        assert "Early warning 3, 0.90 ha" in browser.text("#detail")
        assert MARKUP in browser.text("#detail")
        assert len(browser.find_all("path.early")) == 2
        browser.open(watch.output / "map.html", fragment="#patch=1")
        assert warned in browser.text("#detail")
        assert not browser.errors()


def test_only_those_who_were_told_hear_of_a_warnings_end(tmp_path, items, hook):
    watch = DrawnWatch(tmp_path, items, on=["alerts"])
    watch.night([REAL, FALSE])
    watch.tell("early")
    watch.night([REAL])
    hook.status = 500
    watch.night([LATER], [REAL])
    hook.status = 200
    watch.night([], [REAL], restart=True)
    watch.run()
    subjects = [message["title"].partition(": ")[2] for message in hook.messages]
    assert subjects == ["1 early warning", "1 early warning confirmed"]


def test_an_older_rule_says_why_it_has_no_warnings(tmp_path, items):
    watch = Watch(tmp_path, detector={"signals": ["B04", "B11"], "rule": "controlled"})
    assert watch.run(items[:EARLY])["early_warnings"] is None
    assert not (watch.output / "early_warnings.geojson").exists()
    with pytest.raises(cw.InputError, match='Only rule = "weighted"'):
        cw.alerts(watch.output, early=True)
