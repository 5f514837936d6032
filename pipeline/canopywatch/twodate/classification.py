"""Make class maps from features and the user's labels with a random forest."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import shapely
import xarray as xr

from canopywatch.core.grid import Grid, Window
from canopywatch.core.layers import Layer
from canopywatch.cube.alignment import align, blocks_of
from canopywatch.cube.images import Image
from canopywatch.cube.rasters import open_imagery
from canopywatch.errors import InputError
from canopywatch.io.places import Places
from canopywatch.io.references import read_classes
from canopywatch.twodate.dates import Input, image_of
from canopywatch.twodate.fitting import apply_model, checked_seed, fit_model, hash_keys

TREES = 100
MAX_PIXELS_PER_CLASS = 2000
CLASS = Layer("class", "uint8", 0, "Most probable class, counted from 1")
_BATCH = 2**16


def classify(
    features: Input,
    labels: str | Path,
    *,
    trained_on: Input | None = None,
    column: str | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Map the classes of labelled points or polygons with a random forest.

    Args:
        features: A raster or an xarray object of (y, x) bands, such as the result of
            `time_features`.
        labels: A file of points or polygons that have a class.
        trained_on: The features that the labels describe, if those are not `features`. With it, one
            year's labels can map another year.
        column: The column that holds the classes. The default is "class".
        seed: Chooses the training pixels and the trees.

    Returns:
        A lazy Dataset. `class` is uint8 (y, x), and counts the sorted labels from 1, with 0 for no
        data. `probability` is float32 (probability_band, y, x), the share of the votes for each
        label.
    """
    image = image_of(open_imagery(features, "the features"))
    training = image if trained_on is None else image_of(open_imagery(trained_on, "trained_on"))
    names, ((image, layers),) = class_maps([image], training, labels, column=column, seed=seed)
    variables = {
        CLASS.name: (("y", "x"), layers[CLASS.name], {"classes": names, "nodata": CLASS.nodata}),
        "probability": (("probability_band", "y", "x"), layers["probability"]),
    }
    return image.to_dataset(variables).assign_coords(probability_band=names)


def class_maps(
    images: list[Image], training: Image, labels: str | Path, *, column: str | None, seed: int
) -> tuple[list[str], list[tuple[Image, dict]]]:
    """Train on `training`. Return the class names, and each image's class map and layers."""
    try:
        from sklearn.ensemble import RandomForestClassifier
    except ImportError:
        raise InputError(
            "The random forest needs scikit-learn. Install canopywatch with its learn extra."
        ) from None
    places, texts = read_classes(labels, column=column)
    names, codes = np.unique(texts, return_inverse=True)
    if not 2 <= len(names) <= 255:
        raise InputError(
            f"{places.name} has {len(names)} classes, and the forest needs 2 to 255. Label what is "
            "not your class too, or name the right column."
        )
    forest = RandomForestClassifier(TREES, min_samples_leaf=2, random_state=checked_seed(seed))
    parts = _training_parts(align([training])[0], places, codes, seed)
    model = fit_model(_train, forest, names.tolist(), places.name, *parts)
    probability = Layer("probability", "float32", np.nan, "Share of votes", bands=tuple(names))
    maps = []
    for image in images:
        if lacking := [band for band in training.bands if band not in image.bands]:
            raise InputError(
                f"The forest learns from {lacking[0]}, which is not in {image.name}. Make the "
                "features of both dates alike."
            )
        (image,) = align([image.select(training.bands)])
        layers = apply_model(_predict, model, [image.data], (CLASS, probability))
        values = da.where(layers[CLASS.name] > 0, layers[CLASS.name], np.float32(np.nan))
        maps.append((image.with_band(CLASS.name, values), layers))
    return names.tolist(), maps


def _training_parts(image: Image, places: Places, codes: np.ndarray, seed: int) -> list:
    """Lazily extract the training pixels of each block that has labels, reading no other."""
    grid = image.grid("Laying labels over an image")
    tree = shapely.STRtree(places.in_crs(grid.epsg))
    chunks = image.data.to_delayed(optimize_graph=False)[0]
    parts = []
    for place, block in blocks_of(image.data).items():
        if (near := np.sort(tree.query(shapely.box(*grid.crop(block).bounds)))).size:
            nearby = replace(places, geometries=places.geometries[near])
            arguments = (dask.delayed(nearby, traverse=False), codes[near], grid, block, seed)
            parts.append(dask.delayed(_training_pixels, pure=True)(chunks[place], *arguments))
    if not parts:
        raise InputError(
            f"No label of {places.name} lies in {image.name}. Check the coordinates and their CRS."
        )
    return parts


def _training_pixels(
    chunk: np.ndarray, places: Places, codes: np.ndarray, grid: Grid, block: Window, seed: int
) -> tuple[np.ndarray, ...]:
    """Return the flat grid positions, class codes and (pixel, band) values of a block's labels."""
    rows, cols, owners = places.pixels(grid.crop(block))
    seen = np.isfinite(chunk).all(axis=0)[rows, cols]
    rows, cols, codes = rows[seen], cols[seen], codes[owners[seen]]
    position = (rows + block.row) * grid.width + cols + block.col
    kept = _reservoir_sample(position, codes, seed)
    return position[kept], codes[kept], chunk[:, rows[kept], cols[kept]].T


def _reservoir_sample(position: np.ndarray, codes: np.ndarray, seed: int) -> np.ndarray:
    """Keep each class's pixels with the lowest hash keys, which no split into blocks changes."""
    order = np.lexsort((position, hash_keys(position, seed), codes))
    rank = np.arange(len(order)) - np.searchsorted(codes[order], codes[order])
    return order[rank < MAX_PIXELS_PER_CLASS]


def _train(forest: Any, names: list[str], file: str, *parts: tuple[np.ndarray, ...]) -> Any:
    from sklearn.base import clone

    position, codes, values = map(np.concatenate, zip(*parts, strict=True))
    if unseen := [name for code, name in enumerate(names) if code not in codes]:
        raise InputError(
            f"No label {unseen[0]!r} of {file} lies on a valid pixel. Add some in the area, choose "
            "clearer dates, or remove the class."
        )
    kept = _reservoir_sample(position, codes, forest.random_state)
    return clone(forest).fit(values[kept], codes[kept])


def _predict(forest: Any, block: np.ndarray) -> dict[str, np.ndarray]:
    values = block.reshape(len(block), -1)
    valid = np.flatnonzero(np.isfinite(values).all(axis=0))
    probability = np.full((forest.n_classes_, values.shape[1]), np.nan, np.float32)
    for first in range(0, len(valid), _BATCH):
        pixels = valid[first : first + _BATCH]
        probability[:, pixels] = forest.predict_proba(values[:, pixels].T).T
    probability = probability.reshape(-1, *block.shape[1:])
    best = np.where(np.isnan(probability[0]), CLASS.nodata, probability.argmax(axis=0) + 1)
    return {CLASS.name: best.astype(np.uint8), "probability": probability}
