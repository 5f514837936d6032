"""What a map can show of each thing that `show_map` is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Any

import dask
import pandas as pd
import xarray as xr

from canopywatch.core.grid import Grid, Window
from canopywatch.core.layers import CHANGE_DATE, STATUS
from canopywatch.cube.adapter import north_up
from canopywatch.cube.adapter.georeferencing import find_axes
from canopywatch.cube.opening import open_cube
from canopywatch.cube.origin import origin_of
from canopywatch.detectors.detect import detect
from canopywatch.errors import InputError, SourceError, StateError
from canopywatch.explore.backdrop import CubeImagery, Imagery, SceneImagery
from canopywatch.explore.explanation import Explanation
from canopywatch.explore.features import Features, part_of
from canopywatch.explore.layers import Layers, MemoryLayers, OutputLayers
from canopywatch.explore.lazy_layers import LazyLayers
from canopywatch.explore.places import PointExplainer
from canopywatch.explore.recipe import Recipe
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.io.vectors import read_features
from canopywatch.job import Area, Products
from canopywatch.job.maps import MapsLike, MapsLocation, resolve_maps
from canopywatch.products.frames import patches
from canopywatch.products.stands import read_stands
from canopywatch.products.summary import CHANGES_FILE, STANDS_FILE

_OUTPUT_FILES = {"Patch": CHANGES_FILE, "Stand": STANDS_FILE}


@dataclass(frozen=True, eq=False)
class Subject:
    """All that one map shows. A part is None where the subject does not have it."""

    grid: Grid
    imagery: Imagery | None = None
    layers: Layers | None = None
    monitor_start: date | None = None
    months: tuple[str, ...] = ()
    """The months, as YYYY-MM, that the colours of dates span in every view."""
    explain: Callable[[float, float], Explanation] | None = None
    recipe: Recipe | None = None
    folder: Folder | None = None
    """The output, whose published patches and stands are shown."""
    products: Products | None = None
    """The mapping unit and the stands of the job behind a result."""
    note: str = ""

    @property
    def area(self) -> Area | None:
        """The area of the job behind the subject, if it has one."""
        job = self.imagery.job if isinstance(self.imagery, SceneImagery) else None
        return job.area if job else None

    def features(self, window: Window, *, with_patches: bool) -> dict[str, Features]:
        """Return the patches and stands that reach `window`, under "Patch" and "Stand".

        `with_patches` finds a result's patches in the window, whose layers must then be known.
        """
        found = {kind: features.within(window) for kind, features in self._stored.items()}
        if with_patches and self.layers and not self.folder:
            unit = self.products.min_patch_ha if self.products else None
            frame = patches(part_of(self.layers, window), min_patch_ha=unit)
            # Numbers that begin anew in every view would pass for the ids of a run.
            own = [frame.geometry.name, "id", "neighbours"]
            facts = pd.DataFrame(frame.drop(columns=own, errors="ignore"))
            found = {"Patch": Features(self.grid, frame.geometry.to_numpy(), facts)} | found
        return found

    @cached_property
    def _stored(self) -> dict[str, Features]:
        if self.folder:
            files = {k: name for k, name in _OUTPUT_FILES.items() if self.folder.exists(name)}
            return {kind: _read_file(self.folder, name, self.grid) for kind, name in files.items()}
        if not self.products or not (stands := read_stands(self.products, self.grid)):
            return {}
        facts = pd.DataFrame({"stand": stands.names} | stands.fields)
        return {"Stand": Features(self.grid, stands.shapes, facts)}


def open_subjects(given: Any) -> dict[str, Subject]:
    """Return the subject of each map by its title, which is empty for a single one."""
    if not isinstance(given, Mapping) or isinstance(given, xr.Dataset):
        return {"": _open(given)}
    if len({str(name) for name in given}) not in (1, 2) or len(given) > 2:
        raise InputError(
            f"The dict has {len(given)} entries, and a map compares two. Give two results under "
            'different names, such as {"default": result, "strict": other}.'
        )
    subjects = {str(name): _open(one) for name, one in given.items()}
    for name, subject in subjects.items():
        if not subject.layers:
            raise InputError(f"“{name}” is a cube. Give the result of detect in its place.")
    # One colour must mean one month on both sides.
    months = tuple(month for subject in subjects.values() for month in subject.months)
    return {name: replace(subject, months=months) for name, subject in subjects.items()}


def _open(given: Any) -> Subject:
    if isinstance(given, MapsLike):
        return _of_maps(resolve_maps(given))
    if not isinstance(given, xr.Dataset | xr.DataArray):
        raise InputError(
            f"show_map cannot show a {type(given).__name__}. Give a job, its file, an output "
            "folder, a cube, a result of detect, or a dict of two results."
        )
    names = set(given.data_vars) if isinstance(given, xr.Dataset) else {given.name}
    if isinstance(given, xr.Dataset) and {STATUS.name, CHANGE_DATE.name} <= names:
        return _of_result(given)
    if {STATUS.name, CHANGE_DATE.name} & names:
        raise InputError(
            "The map needs both status and change_date. Give the whole result, and choose the "
            "layer on the map."
        )
    origin = origin_of(given)
    if origin and origin.spec:
        grid = origin.spec.grid.crop(origin.window) if origin.window else origin.spec.grid
        imagery = SceneImagery(origin.spec, origin.job)
        return Subject(grid, imagery, products=origin.job.products if origin.job else None)
    own = CubeImagery(given)
    return Subject(own.grid, own)


def _of_maps(maps: MapsLocation) -> Subject:
    """Show a run's output, or else detect the job lazily."""
    places, note = None, ""
    try:
        places = PointExplainer.of(maps, needs_maps=True)
    except (StateError, InputError, SourceError) as error:
        job, has_maps = maps.given_job, maps.folder.exists(f"{STATUS.name}.tif")
        if job and isinstance(error, StateError):
            start = job.period.monitor_start
            result = detect(open_cube(job), monitor_start=start, detector=job.detector)
            why = f"The job's output is not shown. {error}" if has_maps else "The job has not run."
            return replace(_of_result(result), note=why)
        if job:
            raise
        note = f"There is no imagery, and no pixel can be explained. {error}"
    layers = OutputLayers(maps.folder)
    if not places:
        return Subject(layers.grid, layers=layers, folder=maps.folder, note=note)
    job, months = places.setup.job, tuple(maps.record().monthly_ha)
    imagery, start = SceneImagery(places.setup.spec, job), job.period.monitor_start
    return Subject(layers.grid, imagery, layers, start, months, places.explain, folder=maps.folder)


def _of_result(result: xr.Dataset) -> Subject:
    origin = origin_of(result)
    recipe = Recipe(origin) if origin and origin.cube is not None else None
    result = result.rename({dim: axis for axis, dim in find_axes(result).items()})
    maps = [name for name, values in result.items() if {"y", "x"} <= set(values.dims)]
    if STATUS.name not in maps:
        raise InputError("The result has no dimensions y and x. Detect on a cube of images.")
    result = north_up(result[maps].transpose(..., "y", "x"))
    layers = LazyLayers(result, recipe) if dask.is_dask_collection(result) else MemoryLayers(result)
    if not origin or not recipe or origin.cube is None:
        note = (
            "This result no longer knows its cube, so there is no imagery, and no pixel can be "
            "explained. For those, show it as detect returned it."
        )
        return Subject(layers.grid, layers=layers, note=note)
    imagery: Imagery = (
        SceneImagery(origin.spec, origin.job) if origin.spec else CubeImagery(origin.cube)
    )
    start = recipe.detection.start
    months = tuple(f"{day:%Y-%m}" for day in (start, max([start, *imagery.days])))
    products = origin.job.products if origin.job else None
    is_blocked = isinstance(layers, LazyLayers) and layers.is_too_wide_for_detector
    explain = None if is_blocked else recipe.explain
    return Subject(layers.grid, imagery, layers, start, months, explain, recipe, products=products)


def _read_file(folder: Folder, name: str, grid: Grid) -> Features:
    # A copy can be read from S3 too, and while a run replaces the file.
    with scratch_folder() as scratch:
        (scratch / name).write_bytes(folder.read(name))
        rows = read_features(str(scratch / name), layer=name.removesuffix(".gpkg"))
    return Features(grid, rows.geometries, pd.DataFrame(rows.attributes))
