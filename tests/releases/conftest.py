"""A tiny simulated forest, with the files that the manuals' examples name."""

import json
import socket
from dataclasses import replace

import dask
import numpy as np
import pandas as pd
import pytest
import shapely

import canopywatch as cw
from canopywatch.catalog.providers import PROVIDERS
from canopywatch.products.geopackage import append_rows
from canopywatch.simulate import Scenario, simulate
from canopywatch.simulate.items import COLLECTIONS
from canopywatch.simulate.stands import stand_map
from support.servers import HOST
from support.threads import thread_client
from support.user_files import write_raster, write_vector

SCENARIO = Scenario(
    size=40,
    dates=66,
    history_start="2017-01-01",
    monitor_start="2019-01-01",
    end="2024-07-31",
    bands=("B03", "B04", "B8A", "B11", "B12"),
    cloudiness=0,
    cut_share=0.4,
)
SETTINGS = '\n[products]\nreport = false\nstands = "stands.gpkg"\nstand_group = "district"\n'


@pytest.fixture(scope="module")
def threads():
    with thread_client() as client, client.as_current(), dask.config.set(scheduler="sync"):
        yield client


@pytest.fixture(scope="module")
def world(tmp_path_factory, threads):
    """The simulation, whose folder `user` holds a job, its output and the user's other files."""
    world = simulate(tmp_path_factory.mktemp("world"), SCENARIO)
    user, grid, truth = world.folder / "user", world.grid, world.truth.compute()
    user.mkdir()
    text = world.job_file.read_text().replace("truth/forest.tif", "forest.tif")
    (user / "job.toml").write_text(text.replace('"items', f'"{world.folder}/items') + SETTINGS)

    def save(name, values):
        return write_raster(user / name, np.asarray(values), grid.transform)

    save("forest.tif", truth.forest.astype("u1"))
    for name in ("forest.gpkg", "district.gpkg"):
        write_vector(user / name, [shapely.box(*grid.bounds)], grid.crs)
    outlines, fields = stand_map(SCENARIO)
    append_rows(user / "stands.gpkg", outlines, fields | {"name": fields["stand"]}, grid.crs)
    append_rows(user / "fields.gpkg", outlines, {"crop": fields["trees"]}, grid.crs)
    classes = np.where(np.arange(len(outlines)) % 2, "other", "forest").astype(object)
    append_rows(user / "plots.gpkg", outlines, {"class": classes}, grid.crs)

    cube = cw.open_cube(user / "job.toml", bands=SCENARIO.bands).compute()
    for names, year in ((("2018-07-02", "before"), 2018), (("2019-07-17", "after"), 2019)):
        image = cube.sel(time=slice(f"{year}-06", f"{year}-09")).median("time")
        for name in names:
            image.rio.to_raster(user / f"{name}.tif")
    for year in (2018, 2021):
        image = cube.sel(time=slice(f"{year}-06", f"{year}-09")).median("time")
        ndvi = (image.B8A - image.B04) / (image.B8A + image.B04)
        save(f"ndvi{year}.tif", ndvi)
        save(f"cover{year}.tif", np.where(ndvi > 0.7, 311, 211).astype("u2"))

    is_cut = truth.event_date.notnull() & truth.forest
    points = truth.event_date.where(is_cut).to_series()[truth.forest.to_series()]
    points.rename("date").iloc[::3].reset_index().to_csv(user / "points.csv", index=False)
    row, col = np.argwhere(is_cut.values)[0]
    pixel = cube.isel(y=row, x=col)
    names = {"red": "B04", "nir": "B8A", "swir1": "B11", "swir2": "B12"}
    table = pd.DataFrame({name: pixel[band].to_series() * 10_000 for name, band in names.items()})
    table.dropna().round().assign(qa=0).to_csv(user / "pixel.csv", index_label="date")
    cw.run(user / "job.toml")

    items = json.loads((world.folder / "items.json").read_text())
    cover = write_raster(world.folder / "cover.tif", np.full(grid.shape, 10, "u1"), grid.transform)
    last = items["features"][-1]
    asset = last["assets"][next(iter(last["assets"]))] | {"href": str(cover), "raster:bands": []}
    asset |= {"proj:shape": grid.shape, "proj:transform": grid.transform[:6]}
    properties = {"datetime": "2018-01-01T00:00:00Z", "proj:epsg": grid.epsg}
    own = {"id": "cover", "collection": "esa-worldcover", "assets": {"map": asset}}
    items["features"].append(last | own | {"properties": properties})
    (world.folder / "provider.json").write_text(json.dumps(items))
    return world, cube, (float(pixel.x), float(pixel.y))


@pytest.fixture
def local_providers(world, monkeypatch):
    """Make every provider's name stand for the simulated catalogue, and look up no other host."""
    for name, provider in PROVIDERS.items():
        local = replace(
            provider, api=str(world[0].folder / "provider.json"), collections=COLLECTIONS
        )
        monkeypatch.setitem(PROVIDERS, name, local)
    look_up = socket.getaddrinfo

    def only_loopback(host, *arguments, **keywords):
        assert host == HOST
        return look_up(host, *arguments, **keywords)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
