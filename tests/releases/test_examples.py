"""The examples of each release's manual still run, page by page and in their order.

Only places, addresses, one date and the sizes of simulations are replaced, by `stand_ins`.
"""

import re
import shlex
import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import odc.stac
import openpyxl
import pandas as pd
import pystac
import pytest
import shapely
from typer.testing import CliRunner

import canopywatch as cw
from canopywatch import demo
from canopywatch.cli import app
from canopywatch.simulate import Scenario, simulate
from support.user_files import moved

PAGES = {
    f"{path.stem}-{page.split()[0]}": re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL)
    for path in sorted(Path(__file__).with_name("examples").glob("*.txt"))
    for page in path.read_text(encoding="utf-8").split("\n## ")[1:]
}

EARTH_SEARCH = {"B04": "red", "B8A": "nir08", "B11": "swir16", "B12": "swir22", "SCL": "scl"}


def stand_ins(grid, place, scheduler):
    """What the manuals print, and what takes its place in the tiny world."""
    point = moved(shapely.Point(place), grid.crs, 4326)
    box = [f"{side:.5f}" for side in moved(shapely.box(*grid.bounds), grid.crs, 4326).bounds]
    return {
        r"15\.70, ?47\.20, ?15\.85, ?47\.30": ",".join(box),
        r"15\.5633|15\.78|\bLON\b": str(point.x),
        r"47\.3949|47\.25|\bLAT\b": str(point.y),
        "559045": str(place[0]),
        "5235095": str(place[1]),
        r"(tcp|tls)://10\.0\.0\.1:8786": scheduler,
        "s3://bucket/styria": "out",
        "--since 2024-05-27": "--since 2019-01-01",
        "size=96": "size=16, dates=20",
        "size=256": 'size=32, dates=40, bands=("B04", "B8A", "B11"), cut_share=0.5, cloudiness=0',
        r"\[--json\]": "--json",
    }


class Reader:
    """Follows a page in the current folder, and does by hand what its prose asks for."""

    def __init__(self, world, cube):
        self.world = world
        self.names = {"cw": cw, "odc": odc, "job": cw.Job.from_file("job.toml"), "cube": cube}
        self.names["ndvi"] = ((cube.B8A - cube.B04) / (cube.B8A + cube.B04))[:, 0, 0].to_series()

    def python(self, text):
        if "odc.stac.load(items" in text:
            items = pystac.ItemCollection.from_file(str(self.world.folder / "items.json")).items
            for asset in (asset for item in items for asset in item.assets.values()):
                asset.href = str(self.world.folder / asset.href)
            for item in items:
                item.assets = {EARTH_SEARCH.get(key, key): one for key, one in item.assets.items()}
                item.ext.add("proj")
                item.properties["proj:code"] = self.world.grid.crs
            self.names["items"] = items[-30::2]
        if "cw.draw_sample" in text:
            # The page shows the same sample twice, from the shell and from Python.
            for path in Path().glob("sample.*"):
                path.unlink()
        first, filled_in, rest = text.partition("result = cw.assess_accuracy")
        exec(first, self.names)
        if filled_in:
            self.label_sample()
            exec(filled_in + rest, self.names)

    def sh(self, text):
        for line in text.splitlines():
            words = shlex.split(line, comments=True)[1:]
            if before := getattr(self, f"before_{words[0]}", None):
                before(words)
            done = CliRunner().invoke(app, words, catch_exceptions=False)
            assert done.exit_code == 0, f"{line}\n{done.output}"
            if after := getattr(self, f"after_{words[0]}", None):
                after(words)

    def toml(self, text):
        """A block's tables take the place of those in the job."""
        kept = "".join(
            part
            for part in re.split(r"(?m)^(?=\[)", Path("job.toml").read_text())
            if not any(part.startswith(f"[{name}]") for name in tomllib.loads(text))
        )
        for name in ("scenes", "archive"):
            Path(name).mkdir(exist_ok=True)
        Path("archive/catalog.json").touch()
        Path("example.toml").write_text(f"{kept}\n{text}")
        job = cw.Job.from_file("example.toml")
        assert job != self.names["job"]

    def before_init(self, words):
        if words[1:2] in ([], ["job.toml"]):
            Path("job.toml").unlink()
            shutil.rmtree("out")

    def after_init(self, words):
        """The template's period follows today's date, and the simulated scenes do not."""
        text = Path("job.toml").read_text()
        for key, day in (("history_start", "2021-01-01"), ("monitor_start", "2024-01-01")):
            text = re.sub(rf"(?m)^{key} = \S+", f"{key} = {day}", text)
        Path("job.toml").write_text(text)

    def before_train(self, words):
        with Path("job.toml").open("a") as job:
            job.write('[detector]\nmethod = "bayes"\ndensities = "densities.json"\n')

    def before_review(self, words):
        book = openpyxl.load_workbook(words[2])
        column = [cell.value for cell in book.active[1]].index("review") + 1
        book.active.cell(2, column, "real")
        book.save(words[2])

    def before_season(self, words):
        """A season needs more views than the other examples have."""
        if not Path("emerged.csv").exists():
            period = {"history_start": "2023-01-01", "monitor_start": "2024-01-01"}
            keys = {"size": 40, "dates": 50, "bands": ("B04", "B8A"), "cloudiness": 0}
            spring = simulate("spring", Scenario(**period, end="2024-07-31", **keys))
            text = re.sub(r"forest_mask.*", "", spring.job_file.read_text())
            Path("job.toml").write_text(text.replace('"items', '"spring/items'))
            known = pd.read_csv("points.csv").assign(date="2024-04-01")
            known.to_csv("emerged.csv", index=False)

    def label_sample(self, words=()):
        sample, dates = pd.read_csv("sample.csv"), self.world.truth.event_date.compute()
        places = {name: sample[name].to_xarray() for name in ("x", "y")}
        is_change = dates.sel(places, method="nearest").notnull().values
        sample["reference"] = ["change" if one else "stable" for one in is_change]
        sample.to_csv("sample.csv", index=False)

    after_sample = label_sample


@pytest.mark.usefixtures("local_providers")
@pytest.mark.parametrize("page", PAGES)
def test_a_page_s_examples_run(page, world, threads, tmp_path, monkeypatch):
    simulation, cube, place = world
    monkeypatch.chdir(shutil.copytree(simulation.folder / "user", tmp_path / "user"))
    small = replace(demo.SCENARIO, size=40, dates=24, cloudiness=0, cut_share=0.4)
    monkeypatch.setattr(demo, "SCENARIO", small)
    reader = Reader(simulation, cube)
    for language, text in PAGES[page]:
        for printed, ours in stand_ins(simulation.grid, place, threads.scheduler.address).items():
            text = re.sub(printed, ours, text)
        getattr(reader, language)(text)
