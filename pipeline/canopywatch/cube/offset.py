"""Sampling a scene's files where its item leaves their scale or ESA's offset in doubt."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import rasterio

from canopywatch.core import offset as esa
from canopywatch.core.quality import CLEAR, MASK_BANDS, MaskRule
from canopywatch.core.scenes import Asset, Scene
from canopywatch.core.signals import QUALITY
from canopywatch.cube.encoding import without_nodata
from canopywatch.cube.masks import rule_for
from canopywatch.io.rasters import file_version, read_raster
from canopywatch.io.remote import BrokenFileError, Cache, RetryPolicy
from canopywatch.job import Source

_DARK_BANDS, _INFRARED_BANDS = (*esa.DARK_BANDS, "B12"), ("B12", "B11")
_GREEN_CONTRAST = 1000
"""How far the near infrared of plants lies above their red at least, in stored values."""
_LARGEST_REFLECTANCE = 10
"""No reflectance comes near this, and hardly any stored value is as small."""
_SAMPLE_SIDE = 343
"""A sixteenth of a tile at 20 m, which its smallest overviews can supply."""

_Files = tuple[Asset, Asset | None, Asset | None, Asset | None]
"""A scene's dark band, short-wave infrared, near infrared and cloud mask."""


def settle(scene: Scene, source: Source, cache: Cache | None = None) -> Scene:
    """Return the scene with the scale and offset that its pixels prove, if they were in doubt.

    The whole scene is sampled, so the answer does not depend on the area or the block.
    """
    if not (scene.scaling_if_large or scene.offset_in_doubt):
        return scene
    policy = RetryPolicy.of(source)
    if scene.scaling_if_large:
        scale, offset, in_doubt = scene.scaling_if_large
        first = next(asset for band, asset in scene.assets.items() if band not in MASK_BANDS)
        if _holds_large_values(first, scene.access, policy, cache, _versions(scene)):
            scene = _with_scaling(scene, in_doubt, scale=scale, offset=offset)
        elif in_doubt and scene.origin and scene.time >= esa.FIRST_DAY_WITH_OFFSET:
            # People divide ESA's values by 10,000 and overlook the offset.
            scene = _with_scaling(scene, True, offset=offset * scale)
            scene = replace(scene, offset_by_default=True)
    if not scene.offset_in_doubt:
        return scene
    dark, infrared, near, quality = (
        next((scene.assets[band] for band in bands if band in scene.assets), None)
        for bands in (_DARK_BANDS, _INFRARED_BANDS, esa.NEAR_INFRARED, [QUALITY])
    )
    verdict, reason = None, f"it has none of the bands {', '.join(_DARK_BANDS)}"
    if dark:
        rule = rule_for(scene, QUALITY, source) if quality and quality.mask else None
        files = dark, infrared, near, quality
        verdict = _has_offset(files, rule, scene.access, policy, cache, _versions(scene))
        reason = "it shows too little clear vegetation, water, snow or shadow"
    if verdict is None and not scene.offset_by_default:
        raise BrokenFileError(
            "neither its metadata nor its pixels tell if its values carry the offset of "
            f"{esa.OFFSET}, since {reason}. If its bands are named rightly, use a collection that "
            "declares the offset, such as sentinel-2-c1-l2a, or set offset under [source] if all "
            "scenes share one"
        )
    return _with_scaling(scene, False) if verdict else _with_scaling(scene, False, offset=0.0)


def _with_scaling(scene: Scene, offset_in_doubt: bool, **scaling: Any) -> Scene:
    assets = {
        band: asset if band in MASK_BANDS else replace(asset, **scaling)
        for band, asset in scene.assets.items()
    }
    return replace(scene, assets=assets, offset_in_doubt=offset_in_doubt, scaling_if_large=None)


def _versions(scene: Scene) -> int:
    """Return a key that keeps a cached verdict from outliving the files on which it rests."""
    assets = scene.assets.values()
    return hash(tuple((file_version(asset.href, scene.access), asset.version) for asset in assets))


def _read(
    asset: Asset,
    shape: tuple[int, ...] | None,
    access: str,
    policy: RetryPolicy,
    cache: Cache | None,
) -> np.ndarray:
    """Read a whole band, coarsened to the sample's size for a file of `shape` if that is given."""
    out_shape = shape and tuple(min(side, _SAMPLE_SIDE) for side in shape)

    def read(file: rasterio.DatasetReader) -> np.ndarray:
        values = file.read(asset.number, out_shape=out_shape)
        return values if asset.mask else without_nodata(values, file.nodata, asset.nodata)

    return read_raster(
        asset.href, read, access=access, policy=policy, cache=cache, version=asset.version
    )


@lru_cache(maxsize=100_000)
def _holds_large_values(
    asset: Asset, access: str, policy: RetryPolicy, cache: Cache | None, versions: int
) -> bool:
    values = _read(asset, asset.shape, access, policy, cache)
    if not values.any():
        # The few values at a swath's edge may slip through the sample.
        values = _read(asset, None, access, policy, cache)
    return bool(2 * np.count_nonzero(values > _LARGEST_REFLECTANCE) > np.count_nonzero(values > 0))


@lru_cache(maxsize=100_000)
def _has_offset(
    files: _Files,
    rule: MaskRule | None,
    access: str,
    policy: RetryPolicy,
    cache: Cache | None,
    versions: int,
) -> bool | None:
    """Judge a scene by samples of its `files`. `rule` is that of a cloud mask other than SCL."""
    dark, infrared, near, quality = files
    sample = partial(
        _read, shape=(quality or dark).shape, access=access, policy=policy, cache=cache
    )
    to_stored = 10_000 if dark.scale == 1 else 1
    values = sample(dark) * to_stored
    if scl := None if rule else quality:
        classes = sample(scl)
    else:
        # Without SCL, plants are told by a contrast that no offset changes.
        clear = rule.classify(sample(quality)) == CLEAR if quality and rule else True
        contrast = sample(near).astype(float) * to_stored - values if near else np.inf
        ground = np.where(contrast > _GREEN_CONTRAST, esa.VEGETATION, esa.BARE)
        classes = np.where(clear & (values > 0), ground, esa.CLOUD)
    if (verdict := esa.judge_by_vegetation(values, classes)) is not None:
        return verdict
    whole = sample(scl, shape=None) if scl else classes
    if not ((whole == esa.VEGETATION) | (whole == esa.BARE)).any():
        return True  # Every pixel will be masked, so either answer gives the same maps.
    swir = sample(infrared) * to_stored if infrared else None
    return esa.judge_by_dark_pixels(values, swir, classes)
