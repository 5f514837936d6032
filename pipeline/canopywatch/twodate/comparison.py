"""`compare`: open two dates, set up a method, fit it to a sample and apply it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, TypedDict, Unpack

import dask
import dask.array as da
import distributed
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from canopywatch.core.layers import STATUS, Layer, Status
from canopywatch.cube.alignment import align, cut_to
from canopywatch.cube.coverage import Mask, open_mask
from canopywatch.cube.images import FLOATS, GREEN, NEAR_INFRARED, RED, Image
from canopywatch.cube.windows import OpenJob, open_job
from canopywatch.errors import InputError
from canopywatch.job import Job
from canopywatch.twodate.assumption import UNMAPPED_LOSS, assumption_warnings, unmapped_loss
from canopywatch.twodate.autochange import MAX_RED, Autochange, BiomassBands, despeckled
from canopywatch.twodate.classification import class_maps
from canopywatch.twodate.classmaps import MIN_WIDTH, ClassChange, class_images
from canopywatch.twodate.dates import (
    Input,
    class_map,
    has_ndvi,
    image_of,
    lowest_ndvi,
    only,
    open_dates,
)
from canopywatch.twodate.differences import Alteration, ChangeVectors, vegetation_bands
from canopywatch.twodate.features import as_names
from canopywatch.twodate.fitting import (
    ComparisonMethod,
    Model,
    ModelOutput,
    PixelSample,
    apply_model,
    fit_model,
    sample_pixels,
)

SIGMAS = 2.0


class Options(TypedDict, total=False):
    """The keyword options of `compare`. None is the same as leaving an option out."""

    bands: Sequence[str] | None
    """The bands to use. Each image gives those that it has."""
    before_bands: Sequence[str] | None
    after_bands: Sequence[str] | None
    """Names for all the bands of one image, in their order."""
    features: bool | None
    """Compare the time features of two series, and not their medians."""
    threshold: float | None
    """For autochange a magnitude, and for the other methods standard deviations."""
    max_red: float | None
    """autochange: the highest red reflectance of forest at the earlier date."""
    classes: Sequence[int | str] | int | str | None
    """classes: the values, or the labels, whose loss and gain are mapped."""
    ndvi: Sequence[Input] | None
    """classes: NDVI or imagery of the two dates, for the plausibility test."""
    labels: str | Path | None
    """classes: points or polygons that describe `before`. The inputs are then imagery."""
    column: str | None
    """classes: the column of `labels` that holds them."""
    loss_only: bool | None
    """classes: leave gain out of `status`, and accept only a loss with falling NDVI."""
    min_width: int | None
    """classes: the fewest pixels across a real change."""
    max_distance_m: float | None
    """classes: accept a gain only within this many metres of the class in the earlier map."""


@dataclass(frozen=True)
class MethodSetup:
    """A method with its settings, and the images that it compares."""

    method: ComparisonMethod
    images: Sequence[Image]
    """The earlier and the later image, on one grid."""
    group: int = 1
    """The side, in pixels, of the squares that are sampled."""
    assumes_little_change: bool = True
    max_red: float = MAX_RED

    @property
    def outputs(self) -> tuple[ModelOutput, ...]:
        return self.method.outputs + (UNMAPPED_LOSS,) * self.assumes_little_change


@dataclass(frozen=True)
class _Request:
    """What the user asked to compare, with only the options that were given."""

    inputs: Sequence[Input]
    job: OpenJob | None
    seed: int
    options: dict[str, Any]

    def sides(self, *, holds_codes: bool = False) -> list[xr.Dataset]:
        return open_dates(
            self.inputs,
            job=self.job,
            bands=self.options.get("bands"),
            names=[self.options.get(key) for key in ("before_bands", "after_bands")],
            zero_is_fill=not holds_codes,
            holds_codes=holds_codes,
        )

    def images(self) -> list[Image]:
        return [image_of(side, features="features" in self.options) for side in self.sides()]


def set_up_method(
    method: str, inputs: Sequence[Input], job: OpenJob | None, seed: int, options: Options
) -> MethodSetup:
    """Check the options against the method's name, and open the images that it needs."""
    if method not in _METHODS:
        raise InputError(f"Unknown method {method!r}. Known: {', '.join(_METHODS)}.")
    prepare, method_options = _METHODS[method]
    given = {key: value for key, value in options.items() if not (value is None or value is False)}
    for key, value in given.items():
        if key not in (
            known := ("bands", "before_bands", "after_bands", "threshold", *method_options)
        ):
            raise InputError(f"The method {method} takes no {key}. It takes {', '.join(known)}.")
        if key in ("threshold", "max_red", "max_distance_m") and not (
            isinstance(value, Real) and 0 <= float(value) < math.inf
        ):
            raise InputError(f"{key} = {value!r}. Give a number that is 0 or more.")
    return prepare(_Request(inputs, job, seed, given))


def _autochange(request: _Request) -> MethodSetup:
    images, options = request.images(), request.options
    earlier, later = sensors = [BiomassBands.of(image) for image in images]
    images = [
        despeckled(image) if sensor.near_infrared is None else image
        for image, sensor in zip(images, sensors, strict=True)
    ]
    method = Autochange(earlier, later, options.get("threshold"), options.get("max_red", MAX_RED))
    return MethodSetup(method, align(images), group=2, max_red=method.max_red)


def _change_vectors(request: _Request) -> MethodSetup:
    if {"bands", "features"} & request.options.keys():
        before, after = request.images()
    else:
        before, after = (
            vegetation_bands(image_of(_vegetation_input(side))) for side in request.sides()
        )
    if not (shared := tuple(band for band in before.bands if band in after.bands)):
        raise InputError(
            f"Change vectors need the same bands at both dates, but {before.name} has "
            f"{', '.join(before.bands)} and {after.name} has {', '.join(after.bands)}. Use the "
            "method mad or autochange."
        )
    method = ChangeVectors(shared, request.options.get("threshold", SIGMAS))
    return MethodSetup(method, align([before.select(shared), after.select(shared)]))


def _vegetation_input(side: xr.Dataset) -> xr.Dataset:
    """Drop the bands that change vectors do not use, so that they are not computed."""
    needed = [band + suffix for band in (*GREEN, *RED, *NEAR_INFRARED) for suffix in ("", "_p50")]
    return only(side, needed) if has_ndvi(side) else side


def _alteration(request: _Request) -> MethodSetup:
    images = request.images()
    components = min(len(image.bands) for image in images)
    return MethodSetup(
        Alteration(components, request.options.get("threshold", SIGMAS)), align(images)
    )


def _class_change(request: _Request) -> MethodSetup:
    options = request.options
    if (width := options.get("min_width", MIN_WIDTH)) not in range(1, 100):
        raise InputError(f"min_width = {width!r}. Give a whole number of pixels from 1 to 99.")
    if {"max_distance_m", "loss_only"} <= options.keys():
        raise InputError("max_distance_m filters gain, which loss_only leaves out. Remove one.")
    sides = request.sides(holds_codes="labels" not in options)
    wanted = options.get("classes", ())
    wanted = as_names(wanted if isinstance(wanted, Sequence) else [wanted])
    if "labels" in options:
        maps, classes = _learn_maps(request, sides, wanted)
    else:
        maps, classes = [class_map(side) for side in sides], _class_values(wanted)
    ndvi = [lowest_ndvi(side) for side in _ndvi_inputs(request, sides)]
    if "threshold" in options and not ndvi:
        raise InputError("The threshold is that of the NDVI test. Give ndvi too, or remove it.")
    aligned = align([*maps, *ndvi])
    images = class_images(
        aligned[:2],
        aligned[2:],
        classes=classes,
        min_width=int(width),
        max_distance_m=options.get("max_distance_m"),
    )
    method = ClassChange(bool(ndvi), "loss_only" in options, options.get("threshold"))
    return MethodSetup(method, images, assumes_little_change=False)


def _ndvi_inputs(request: _Request, sides: list[xr.Dataset]) -> list[xr.Dataset]:
    """Return the inputs of the NDVI test: those given, or the imagery that is classified."""
    if (ndvi := request.options.get("ndvi")) is None:
        usable = "labels" in request.options and all(map(has_ndvi, sides))
        return sides if usable else []
    if not isinstance(ndvi, tuple | list) or len(ndvi) != 2:
        raise InputError("ndvi takes two images or windows: the earlier one, then the later.")
    return open_dates(ndvi, job=request.job, zero_is_fill=False)


def _class_values(wanted: Sequence[str]) -> list[float]:
    try:
        return [float(value) for value in wanted] or [1]
    except ValueError:
        raise InputError(
            f"classes = {', '.join(wanted)}. Give the numbers that the maps hold."
        ) from None


def _learn_maps(
    request: _Request, sides: list[xr.Dataset], wanted: Sequence[str]
) -> tuple[list[Image], list[float]]:
    """Classify both dates by the labels. Return the maps, and the codes of the `wanted` labels."""
    images = [image_of(side, features="time" in side.dims) for side in sides]
    labels, column = request.options["labels"], request.options.get("column")
    names, maps = class_maps(images, images[0], labels, column=column, seed=request.seed)
    codes = {name.casefold(): code for code, name in enumerate(names, 1)}
    keys = [name.casefold() for name in wanted] or ["forest" if "forest" in codes else "1"]
    if not set(keys) <= set(codes):
        raise InputError(f"Say with classes which labels to follow, among: {', '.join(names)}.")
    return [image for image, _ in maps], [codes[key] for key in keys]


_METHODS: dict[str, tuple[Callable[[_Request], MethodSetup], tuple[str, ...]]] = {
    "autochange": (_autochange, ("features", "max_red")),
    "cva": (_change_vectors, ("features",)),
    "mad": (_alteration, ("features",)),
    "classes": (
        _class_change,
        ("classes", "ndvi", "labels", "column", "loss_only", "min_width", "max_distance_m"),
    ),
}


@dataclass(frozen=True)
class Comparison:
    """A lazy result, with the layers and the two images that writing it needs."""

    result: xr.Dataset
    layers: tuple[Layer, ...]
    images: tuple[Image, ...]


def compare(
    before: Input,
    after: Input,
    method: str = "autochange",
    *,
    job: Job | str | Path | None = None,
    mask: Mask | None = None,
    seed: int = 0,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Map the change between two dates.

    Args:
        before: The earlier image: a raster, a folder with a raster for each band, an xarray object
            of (y, x) or (time, y, x), or a date window of `job` such as "2018-06-01/2018-08-31".
            Several dates become their median. Reflectance runs from 0 to 1 or to 10,000, and
            backscatter is in dB.
        after: The later image, in any of those forms.
        method: "autochange", "cva", "mad" or "classes".
        job: Gives the area and forest mask, and the catalogue for date windows.
        mask: Limits the comparison to where a raster or array is 1, or to a file's polygons.
        seed: Chooses the sample of pixels to which the method is fitted.
        **options: The settings of the method, which `Options` describes.

    Returns:
        A lazy Dataset on the finer of the two grids. `status` is uint8 (y, x), with 0 for stable,
        2 for changed, 254 for masked out and 255 for no data. The method adds its own layers. Each
        computation fits the model again, so compute the Dataset as a whole. Computing it gives a
        `UserWarning` if much of the forest looks cleared but is not mapped. `unmapped_loss` holds
        that share.
    """
    return build_comparison(
        before, after, method, job=job, mask=mask, seed=seed, options=options, warn=True
    ).result


def build_comparison(
    before: Input,
    after: Input,
    method: str,
    *,
    job: Job | str | Path | None,
    mask: Mask | None,
    seed: int,
    options: Options,
    warn: bool = False,
) -> Comparison:
    """Build the lazy graph of `compare`. With `warn`, computing it issues its warnings."""
    opened = open_job(job) if job else None
    site = opened.site if opened else None
    setup = set_up_method(method, (before, after), opened, seed, options)
    earlier, later = images = cut_to(setup.images, site.region) if site else setup.images
    arrays = [earlier.data, later.data]
    if (forest := open_mask(mask, site, before, earlier)) is not None:
        arrays.append(forest)
        hidden = da.map_blocks(_masked, earlier.data, forest, meta=FLOATS)
        earlier = replace(earlier, data=hidden)
    sample = sample_pixels([earlier, later], group=setup.group, seed=seed)
    model = fit_model(partial(_fit, replace(setup, images=()), warn), sample)

    layers = setup.method.layers
    maps = apply_model(_apply, model, arrays, layers)
    variables = {layer.name: _layer_variable(layer, maps[layer.name]) for layer in layers}
    result = earlier.to_dataset(variables | _output_variables(setup.outputs, model))
    labels = {f"{layer.name}_band": list(layer.bands) for layer in layers if layer.bands}
    result = result.assign_coords(labels).assign_attrs(method=method)
    return Comparison(result, layers, tuple(images))


@dataclass(frozen=True)
class _Fit:
    """A fitted model, and the value of each `ModelOutput` by its name."""

    model: Model
    outputs: dict[str, Any]


def _fit(setup: MethodSetup, warn: bool, samples: list[PixelSample]) -> _Fit:
    before, after = samples
    model = setup.method.fit(before, after)
    outputs = {output.name: getattr(model, output.name) for output in setup.method.outputs}
    if setup.assumes_little_change:
        share = outputs[UNMAPPED_LOSS.name] = unmapped_loss(model, before, after, setup.max_red)
        for message in assumption_warnings(share) if warn else ():
            # Unlike warnings.warn, this reaches the user from a worker too.
            distributed.warn(message)
    return _Fit(model, outputs)


def _masked(block: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.where(mask == 1, block, np.float32(np.nan))


def _apply(
    fit: _Fit, before: np.ndarray, after: np.ndarray, mask: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    shape = before.shape[1:]
    if mask is not None:
        before = _masked(before, mask)
    with np.errstate(invalid="ignore", over="ignore"):
        layers = fit.model.apply(before.reshape(len(before), -1), after.reshape(len(after), -1))
    if mask is not None:
        layers[STATUS.name][mask.ravel() == 0] = Status.NOT_FOREST
    return {name: values.reshape(*values.shape[:-1], *shape) for name, values in layers.items()}


def _layer_variable(layer: Layer, values: da.Array) -> xr.Variable:
    dims = (f"{layer.name}_band", "y", "x")[-values.ndim :]
    nodata = np.dtype(layer.dtype).type(layer.nodata).item()
    return xr.Variable(dims, values, {"description": layer.description, "nodata": nodata})


def _output_variables(outputs: Sequence[ModelOutput], model: Delayed) -> dict[str, Any]:
    variables = {}
    for output in outputs:
        dims, shape = ((output.dim,), (output.length,)) if output.dim else ((), ())
        value = dask.delayed(_model_output, pure=True)(model, output.name)
        array = da.from_delayed(value, shape, float)
        variables[output.name] = (dims, array, {"description": output.description})
    return variables


def _model_output(fit: _Fit, name: str) -> np.ndarray:
    return np.asarray(fit.outputs[name], float)
