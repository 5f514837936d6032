"""Nothing that a user wrote is destroyed: every command that writes, against every kind of edit.

A command may refuse, or go on. Either way, each edited file is still in the folder afterwards.
"""

import json
import shutil
from contextlib import chdir, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from matplotlib.figure import Figure
from typer.main import get_command
from typer.testing import CliRunner

import canopywatch as cw
from canopywatch import demo
from canopywatch.cli import app
from canopywatch.io.storage import Folder
from canopywatch.products.geopackage import open_layer
from canopywatch.products.publishing import RECORD_FILE
from canopywatch.products.stands import Stands
from canopywatch.seasons.season_files import write_maps, write_parcels
from support import woods
from support.assessed import grid_for
from support.user_files import write_raster
from support.watching import Watch
from support.weekly import PRODUCTS, mark

FORMATS = ("csv", "xlsx", "geojson", "gpkg", "gpx", "kml")
HERE = Path("here")
"""Every command writes into this folder, beside a copy of the first week's job."""


def command(*arguments):
    CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def job():
    products = PRODUCTS | {"stands": Path("stands.geojson").absolute()}
    return Watch(Path.cwd(), products=products, output=HERE.absolute())


def run():
    job().run(restart=True)


def review():
    if not HERE.exists():
        shutil.copytree("out", HERE)
    note = f"visit {len(list(Path().glob('marks*')))}"
    command("review", HERE, mark(job(), Path(f"marks {note}.csv"), review="real", note=note))


def compare(method="cva"):
    images = np.random.default_rng(0).normal(1000, 20, (2, 3, 32, 32)).astype("u2")
    images[1, :, 4:12, 4:12] += 900
    names, transform = ("2021-07-01.tif", "2022-07-01.tif"), grid_for(images[0, 0]).transform
    for name, image in zip(names, images, strict=True):
        write_raster(Path(name), image, transform)
    bands = ("--before-bands", "B04,B08,B11", "--after-bands", "B04,B08,B11")
    command("compare", *names, *bands, "--method", method, "--output", HERE)


def season():
    """Write given results, as the command does once it has dated the pixels or the parcels."""
    reason = xr.DataArray(np.zeros((8, 8), "u1"), dims=("y", "x"))
    day = reason.copy(data=np.full((8, 8), "2022-05-01", "datetime64[ns]"))
    dated = xr.Dataset({"green_up": day, "reason": reason, "amplitude": reason, "gap_days": reason})
    grid, target = grid_for(reason.values), Folder.at(HERE)
    write_maps(dated.chunk(4), grid, target)
    shapes = np.array([shapely.box(*grid.bounds)])
    parcels = Stands(shapes, np.array(["a"], object), None, {}, ())
    write_parcels(xr.Dataset({"amplitude": ("parcel", [0.5])}), parcels, grid, target)


def sample():
    command("sample", "out", HERE / "s", "--size", 60, "--overwrite")


def calibrate():
    with mock.patch.object(cw, "calibrate", return_value=SimpleNamespace(figure=Figure)):
        HERE.mkdir(exist_ok=True)
        if not Path("job.toml").exists():
            command("init", "job.toml", "--bbox", "15,47,15.01,47.01")
        command("calibrate", "job.toml", "--plot", HERE / "plot.png")


def train():
    cube = woods.woods(seed=1)
    dates = np.full(cube.cover.shape, "", object)
    dates[woods.SURROUNDINGS], dates[woods.CLEARING] = None, str(woods.CUT_DAY)
    cube.cover.copy(data=dates).to_series().dropna().rename("date").to_csv("points.csv")
    detector = cw.Detector(method="bayes", densities=HERE.absolute() / "model.json")
    cw.train(cube, "points.csv", detector=detector, monitor_start=woods.START, overwrite=True)


def explain():
    days = pd.date_range("2019-01-01", "2021-12-31", freq="16D", name="date")
    values = np.random.default_rng(0).normal(0.8, 0.01, len(days))
    pd.Series(values, days, name="NDVI").to_csv("p.csv")
    with mock.patch("canopywatch.explore.figure.draw_figure", return_value=Figure()):
        command("explain", "p.csv", "--monitor-start", "2021-01-01", "--to", HERE)


def small_demo():
    scenario = replace(demo.SCENARIO, size=48, dates=40, cut_share=0.1)
    with mock.patch.object(demo, "SCENARIO", scenario):
        command("demo", HERE)


def list_as(ending):
    return lambda: command("alerts", "out", "--to", HERE / f"list.{ending}")


COMMANDS = {
    "run": (run, "csv geojson gpkg qml tif"),
    "review": (review, "csv geojson gpkg"),
    "compare": (compare, "geojson gpkg qml tif"),
    "season": (season, "csv gpkg tif"),
    **{f"alerts {ending}": (list_as(ending), ending) for ending in FORMATS},
    "sample": (
        sample,
        "csv gpkg",
    ),
    "calibrate": (calibrate, "png"),
    "train": (train, "json"),
    "explain": (explain, "csv png"),
    "init": (lambda: command("init", HERE / "job.toml"), "toml"),
    "demo": (small_demo, "csv gpkg tif toml txt xlsx"),
}
"""By name: a function that writes, and the endings of the files that users would edit."""


def in_geopackage(statement):
    def edit(path):
        with open_layer(path) as layer:
            (table,) = layer.database.execute("SELECT table_name FROM gpkg_contents").fetchone()
            layer.database.execute(statement.format(table))

    return edit


def in_geojson(change):
    def edit(path):
        content = json.loads(path.read_bytes())
        change(content["features"])
        path.write_text(json.dumps(content))

    return edit


def in_workbook(row, column):
    def edit(path):
        book = openpyxl.load_workbook(path)
        book.active.cell(row, column, "mine")
        book.save(path)

    return edit


def paint(path):
    with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as raster:
        raster.write(np.full((raster.count, 1, 1), 7, raster.dtypes[0]), window=((0, 1), (0, 1)))


def appending(text):
    return lambda path: path.write_bytes(path.read_bytes() + text)


def add_column(path):
    pd.read_csv(path).assign(crew="B").to_csv(path, index=False)


def overwrite(path):
    path.write_bytes(b"\x00 no program can read my " + path.name.encode())


ENDINGS = {ending for _, endings in COMMANDS.values() for ending in endings.split()}
EDITS = {
    "column": {
        "csv": add_column,
        "xlsx": in_workbook(1, 40),
        "geojson": in_geojson(lambda found: [f["properties"].update(crew="B") for f in found]),
        "gpkg": in_geopackage("ALTER TABLE {} ADD crew TEXT DEFAULT 'B'"),
    },
    "row": {
        "csv": appending(b"Total,12.5\r\n"),
        "xlsx": in_workbook(9, 1),
        "geojson": in_geojson(lambda found: found.extend(found[:1])),
        "gpkg": in_geopackage("INSERT INTO {} (geom) VALUES (NULL)"),
    },
    "layer": {"gpkg": in_geopackage("CREATE TABLE visits (day)")},
    "style": {"gpkg": in_geopackage("CREATE TABLE layer_styles (qml)"), "qml": appending(b" ")},
    "content": {
        "tif": paint,
        "csv": lambda path: path.write_bytes(path.read_bytes().replace(b"1", b"2")),
        "gpkg": in_geopackage("DELETE FROM {}"),
        "xlsx": in_workbook(2, 2),
        **dict.fromkeys(("gpx", "kml", "json", "png", "toml", "txt"), appending(b"\n\n")),
    },
    "unparsable": dict.fromkeys(ENDINGS, overwrite),
    "own namesake": dict.fromkeys(ENDINGS, overwrite),
}
CASES = [
    (name, edit)
    for name, (_, endings) in COMMANDS.items()
    for edit in (("content",) if name == "demo" else EDITS)  # a demo takes seconds
    if EDITS[edit].keys() & set(endings.split())
]


@pytest.fixture(scope="module")
def written_once(first_week, tmp_path_factory):
    @cache
    def write(name):
        folder = shutil.copytree(first_week, tmp_path_factory.mktemp("once") / "job")
        with chdir(folder):
            COMMANDS[name][0]()
        return folder

    return write


@pytest.fixture
def write_again(name, written_once, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(written_once(name), tmp_path / "job"))
    return COMMANDS[name][0]


def test_every_command_is_here_or_writes_nothing():
    only_print = {"assess", "check", "plan", "status"}
    assert {name.split()[0] for name in COMMANDS} | only_print == set(get_command(app).commands)


@pytest.mark.parametrize(("name", "edit"), CASES)
def test_no_edit_is_destroyed(name, edit, write_again):
    endings = EDITS[edit].keys() & set(COMMANDS[name][1].split())
    paths = [p for end in endings for p in (*HERE.glob(f"*.{end}"), *HERE.glob(f"truth/*.{end}"))]
    paths = [path for path in paths if path.name != RECORD_FILE]
    assert paths
    if edit == "own namesake":
        shutil.rmtree(HERE)
        HERE.mkdir()
    for path in paths:
        EDITS[edit][path.suffix[1:]](path)
    (HERE / "my notes.txt").write_text("mine")
    edited = {path: path.read_bytes() for path in paths}
    with suppress(cw.InputError, cw.StateError):
        write_again()
    for path, content in edited.items():
        assert content in [found.read_bytes() for found in HERE.rglob(path.name)], path
    assert (HERE / "my notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", [name for name in COMMANDS if name not in ("init", "demo")])
def test_unedited_files_are_replaced_without_copies(write_again):
    write_again()
    assert not list(HERE.rglob("edited")) and not list(HERE.rglob(".staging*"))


@pytest.mark.parametrize("name", [f"alerts {ending}" for ending in FORMATS])
def test_an_edited_list_stays_in_place_and_one_without_a_record_is_kept(write_again):
    (path,) = HERE.glob("list.*")
    first = path.read_bytes()
    overwrite(path)
    with pytest.raises(cw.InputError, match="not a list as canopywatch wrote it"):
        write_again()
    path.write_bytes(first)
    (HERE / RECORD_FILE).unlink()
    command("alerts", "out", "--since", 1, "--to", path)  # nothing came after the first run
    assert next(HERE.glob("edited/*/list.*")).read_bytes() == first != path.read_bytes()


@pytest.mark.parametrize("name", ["compare"])
def test_a_comparison_without_fingerprints_is_kept_whatever_its_files_ages(write_again):
    (HERE / RECORD_FILE).unlink()
    paint(HERE / "difference.tif")
    painted = (HERE / "difference.tif").read_bytes()
    compare("mad")
    assert not (HERE / "difference.tif").exists()
    assert next(HERE.glob("edited/*/difference.tif")).read_bytes() == painted
    write_again()
    assert len(list(HERE.glob("edited/*"))) == 1
