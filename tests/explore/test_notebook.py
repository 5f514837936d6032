"""flows/explore.ipynb runs from top to bottom, and its map answers a user in JupyterLab."""

import base64
import io
from pathlib import Path

import nbformat
import numpy as np
import pytest
import shapely
from nbclient import NotebookClient
from PIL import Image
from scipy.ndimage import distance_transform_edt

import canopywatch as cw
from canopywatch.simulate import Event, Scenario, Simulation
from support.browser import has_chromium
from support.jupyter import open_notebook
from support.user_files import moved

NOTEBOOK = Path(__file__).parents[2] / "flows" / "explore.ipynb"
SMALL = {"size": 64, "dates": 36, "bands": ("B04", "B8A", "B11"), "cut_share": 0.4, "cloudiness": 0}
WORKERS = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp://"}
IMAGERY, CHANGE = range(2)


@pytest.fixture
def notebook():
    return nbformat.read(NOTEBOOK, 4)


@pytest.fixture
def small_notebook(notebook):
    """The notebook, whose tile repeats a smaller simulation."""
    cell(notebook, "settings").source += f"\nSCENARIO = Scenario(**{SMALL})\nWORKERS = {WORKERS}"
    return notebook


def cell(notebook, name):
    return next(one for one in notebook.cells if one.id == name)


def picture(lab, cell_id, layer):
    """Wait for a layer of a cell's map, and return its RGBA array."""

    def url():
        images = lab.cell(cell_id).find_elements("css selector", "img.leaflet-image-layer")
        is_drawn = len(images) > layer and images[layer].get_property("naturalWidth") > 1
        return is_drawn and images[layer].get_attribute("src")

    file = base64.b64decode(lab.wait_for(url, "a picture").partition(",")[2])
    return np.asarray(Image.open(io.BytesIO(file)).convert("RGBA"))


def read(lab, cell_id, text):
    """Wait until a cell's output shows `text`."""
    output = lab.cell(cell_id).find_element("css selector", ".jp-OutputArea")
    lab.wait_for(lambda: text in output.text, repr(text))


def shows_change_in_the_middle(lab):
    """Stripes would not fill the middle, and a fault might colour everything."""
    is_coloured = picture(lab, "change", CHANGE)[..., 3] > 0
    row, col = (side // 2 for side in is_coloured.shape)
    return is_coloured[row - 4 : row + 5, col - 4 : col + 5].all() and is_coloured.mean() < 0.8


def middle_of_a_cut(folder):
    """Return the latitude and longitude of a clear-cut near the centre of the tile."""
    truth = Simulation(folder / "tile" / "pattern", Scenario(**SMALL)).truth
    is_cut = (truth["kind"] == Event.CLEAR_CUT) & (truth["event_date"].dt.month < 9)
    row, col = np.unravel_index(distance_transform_edt(np.pad(is_cut, 1)).argmax(), (66, 66))
    x, y, repeats_m = float(truth.x[col - 1]), float(truth.y[row - 1]), 85 * 640
    point = moved(shapely.Point(x + repeats_m, y - repeats_m), truth.rio.crs, 4326)
    return point.y, point.x


def check_files(folder):
    assert len(cw.patches(folder / "export")) > 0
    nightly = cw.Job.from_file(folder / "estate.toml")
    assert nightly.period.end is None
    assert cw.open_cube(nightly).sizes["x"] < 210


def test_it_is_stripped(notebook):
    assert not any(one.get("outputs") or one.get("execution_count") for one in notebook.cells)


def test_a_user_explores_the_tile_in_jupyterlab(small_notebook, tmp_path):
    folder = tmp_path / "canopywatch-notebook"
    with open_notebook(tmp_path, small_notebook) as lab:
        lab.run("imports", "settings", "client", "job", "imagery")
        ground = picture(lab, "imagery", IMAGERY)
        seen = ground[ground[..., 3] > 0][:, :3]
        assert len(seen) > 200_000
        assert seen.std(axis=0).min() > 3

        lab.run("change")
        read(lab, "change", "too wide to be computed")
        leaflet = lab.cell("change").find_element("css selector", ".leaflet-container")
        zoom_in = leaflet.find_element("css selector", ".leaflet-control-zoom-in")
        while (zoom := lab.evaluate("view.map.zoom")) < 15:
            lab.click(zoom_in)
            lab.wait_for(lambda: lab.evaluate("view.map.zoom") > zoom, "the zoom", 60)
        read(lab, "change", "The view is computed")

        before = lab.evaluate("view.map.bounds")
        lab.evaluate(f"setattr(view.map, 'center', {middle_of_a_cut(folder)})")
        lab.wait_for(lambda: lab.evaluate("view.map.bounds") != before, "the move", 60)
        lab.evaluate("view.wait()")
        lab.wait_for(lambda: shows_change_in_the_middle(lab), "the cut", 60)

        lab.click(leaflet)
        read(lab, "change", "Confirmed change")
        assert lab.evaluate("view.explanation.status") == cw.Status.CONFIRMED
        read(lab, "change", lab.evaluate("str(view.explanation.change_date)"))
        assert lab.evaluate("view.errors") == []

        lab.run("second", "patches", "export", "night")
        read(lab, "second", "cautious")
        assert lab.other_hosts() == []
    check_files(folder)


@pytest.mark.skipif(has_chromium(), reason="the notebook is run in JupyterLab instead")
def test_it_runs_without_a_browser(small_notebook, tmp_path, monkeypatch):
    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    place = {"metadata": {"path": tmp_path}}
    NotebookClient(small_notebook, timeout=900, resources=place).execute()
    check_files(tmp_path / "canopywatch-notebook")


def test_one_line_switches_the_provider(notebook):
    settings = cell(notebook, "settings").source.replace("= None", '= "earth-search"', 1)
    names = {"cw": cw, "Path": Path, "Scenario": Scenario}
    exec(f"{settings}\n{cell(notebook, 'job').source}", names)
    assert names["job"].source.catalog == "earth-search"
