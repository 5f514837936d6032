"""flows/explore.ipynb runs from top to bottom."""

from pathlib import Path

import nbformat
import numpy as np
import pytest
import rasterio
from nbclient import NotebookClient

import canopywatch as cw
from canopywatch.simulate import Scenario

NOTEBOOK = Path(__file__).parents[2] / "flows" / "explore.ipynb"
SMALL = """
import distributed
SCENARIO = Scenario(size=48, dates=60, bands=("B04", "B8A", "B11"), cut_share=0.5, cloudiness=0.1)
client = distributed.Client(
    processes=False, n_workers=1, threads_per_worker=1, dashboard_address="127.0.0.1:0",
    protocol="tcp://", host="127.0.0.1",
)
"""


@pytest.fixture
def notebook():
    return nbformat.read(NOTEBOOK, 4)


def cell(notebook, name):
    return next(one for one in notebook.cells if one.id == name)


def test_it_is_stripped(notebook):
    assert not any(one.get("outputs") or one.get("execution_count") for one in notebook.cells)


def test_it_runs_offline(notebook, tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    cell(notebook, "settings").source += SMALL
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()

    shown = [out.get("data", {}) for one in notebook.cells for out in one.get("outputs", [])]
    pages = "".join(data.get("text/html", "") for data in shown)
    for title in ("<b>Job</b>", "<b>Plan</b>", "<b>Run 1", "Confirmed change"):
        assert title in pages
    assert sum("image/png" in data for data in shown) == 2
    assert any(data.get("text/plain", "").startswith("ChangeMap") for data in shown)
    with rasterio.open(tmp_path / "canopywatch-notebook" / "days_to_confirm.tif") as file:
        assert file.crs == Scenario().grid.crs
        assert 0 < np.nanmedian(file.read()) < 200


def test_one_line_switches_the_provider(notebook):
    settings = cell(notebook, "settings").source.replace("= None", '= "earth-search"', 1)
    names = {"cw": cw, "Path": Path, "Scenario": Scenario}
    exec(f"{settings}\n{cell(notebook, 'job').source}", names)
    assert names["job"].source.catalog == "earth-search"
