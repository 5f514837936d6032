"""Every name and digest that a stored state depends on.

Users' states outlive the code that wrote them, so nothing here may change without a migration.
Digests are built from explicit text and never from a class's `repr`, which leaves the rest of the
code free to be renamed. Tests compare them with the values that the releases wrote.
"""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from typing import Any

from canopywatch.core.grid import Window
from canopywatch.core.scenes import Acquisition, Scene
from canopywatch.cube.forest import Forest
from canopywatch.cube.search import Site
from canopywatch.cube.specification import Placement
from canopywatch.job import Job

FORMAT = 2
"""The version of the manifest and the blocks' folders. The ledger has a version of its own.

Format 1 had no journal, and kept a block's newest state, with the layers in every snapshot.
Format 2 continues from such a snapshot as from a checkpoint.
"""

# The files and folders of an output.
STATE_FOLDER, ALERTS_FOLDER = "state", "alerts"
GROUP_FILE = "zarr.json"
BLOCKS_PREFIX, LEDGER_PREFIX = "blocks-", "ledger-"
AREA_PERCENTILES_FILE, NOTIFIED_FILE = "levels.json", "notified.json"
QUICKLOOKS_FOLDER, JOURNAL_FOLDER = "quicklooks", "journal"
OBSERVED_SUFFIX, CLOUDY_SUFFIX = ".blosc", ".cloudy"

# The arrays of a snapshot, and the attribute that holds their checksums.
STATE_PREFIX, LAYER_PREFIX = "state.", "layer."
STRESS_KEY = "stress"
QUICKLOOK_KEY = "film"
"""Only the first release kept pictures in its snapshots."""
CHECKSUMS_KEY = "crc32c"
ORBIT_KEY = re.compile(r"(step_(?:speckle|orbit)_\w+_)\d+$")
"""Matches the keys of state arrays that exist once for each radar orbit seen."""
HISTORY_SIZED_KEY = re.compile(r"(^|_)recent_")
"""Matches the keys of state arrays whose first axis follows the length of the history."""

# A catalogue may move or be mirrored, so its scenes are compared one by one instead.
_FREE_SOURCE_KEYS = {
    "catalog",
    "items",
    "pattern",
    "on_unreadable",
    "retries",
    "timeout_s",
    "connections",
}
_LATER_SOURCE_KEYS = {"bands", "mask", "clear_values", "cloud_bits", "scene_crs"}
"""These bind only where they are set, so that other jobs keep the first release's settings."""
_OUTLINE_KEY = "bbox, file, tile, wkt or crs"
_FOREST_KEY = "forest_mask, forest_classes or forest_min"
FINGERPRINTED_KEYS = (_OUTLINE_KEY, _FOREST_KEY, " dem", " screen", " densities")
"""The endings of those settings' keys whose values are digests of a file's content."""


def binding_settings(job: Job, site: Site) -> dict[str, Any]:
    """Return the settings that a state depends on, under keys such as "[period] monitor_start".

    Files count by their content and not by their path, so that a job's folder may move.
    """
    detector = job.detector.model_dump(mode="json", exclude={"indices"})
    detector |= {f"indices.{name}": job.detector.indices[name] for name in job.detector.own_indices}
    tables: dict[str, dict[str, Any]] = {
        "[area]": {
            _OUTLINE_KEY: site.region.fingerprint,
            "resolution": job.area.resolution,
            _FOREST_KEY: forest_fingerprint(site.forest),
        },
        "[period]": job.period.model_dump(mode="json", exclude={"end"}),
        "[[source]]": {"count": len(job.sources)},
        "[detector]": detector | job.detector.fingerprints(),
    }
    for number, (source, terrain) in enumerate(zip(job.sources, site.terrains, strict=True), 1):
        unset = {key for key in _LATER_SOURCE_KEYS if not getattr(source, key)}
        values = source.model_dump(mode="json", exclude=_FREE_SOURCE_KEYS | unset)
        header = "[source]" if number == 1 else f"[[source]] number {number}"
        tables[header] = values | {"dem": terrain and terrain.fingerprint}
    return {
        f"{table} {key}": value for table, keys in tables.items() for key, value in keys.items()
    }


def forest_fingerprint(forest: Forest) -> str:
    """Identify a forest mask by its content around the area and by the values that mean forest."""
    if forest.rule is None:
        return forest.fingerprint
    if forest.rule.minimum is None:
        return f"{forest.fingerprint} forest_classes = {sorted(set(forest.rule.classes))}"
    return f"{forest.fingerprint} forest_min = {forest.rule.minimum:.10g}"


def job_seed(settings: Mapping[str, Any], signals: Sequence[str], placement: Placement) -> str:
    """Return the digest from which the names of all snapshots of a new state descend."""
    grid = placement.grid
    placement_text = (
        f"Placement(grid=Grid(epsg={grid.epsg!r}, west={grid.west!r}, north={grid.north!r}, "
        f"resolution={grid.resolution!r}, height={grid.height!r}, width={grid.width!r}), "
        f"anchor={placement.anchor!r}, coarse={placement.coarse!r})"
    )
    return _digest(settings, signals, placement_text)


def block_folder(block: Window) -> str:
    """Return the name of the folder that holds a block's snapshots."""
    return f"r{block.row}c{block.col}"


def block_seed(seed: str, block: Window, frame: Window) -> str:
    """Return the first digest of a block's chain. `frame` is the window that is read for it."""
    texts = (
        f"Window(row={w.row}, col={w.col}, height={w.height}, width={w.width})"
        for w in (block, frame)
    )
    return _digest(seed, *texts)


def next_digest(previous: str, acquisitions: Iterable[tuple[Acquisition, object]]) -> str:
    """Extend a block's chain by some acquisitions, each paired with its `acquisition_context`."""
    parts = [
        (acquisition.day, [*map(scene_identity, acquisition.scenes)], context)
        for acquisition, context in acquisitions
    ]
    return _digest(previous, parts)


def acquisition_context(
    acquisition: Acquisition, *, has_dem: bool, area_statistics: object
) -> object:
    """Return what an acquisition's effect on a block depends on, besides its scenes there."""
    lead = acquisition.lead
    return lead.source, (lead.sun_azimuth, lead.sun_elevation) if has_dem else None, area_statistics


def snapshot_name(day: date, digest: str) -> str:
    """Return the name of the checkpoint that has seen all scenes up to and including `day`."""
    return f"{day}-{digest}"


def layers_snapshot_name(checkpoint_name: str) -> str:
    """Return the name of the snapshot that holds the layers of the same day as a checkpoint."""
    return f"{checkpoint_name}-layers"


def journal_stem(seed: str, day: date, acquisitions: Iterable[Acquisition]) -> str:
    """Return the name, less its suffix, of a day's file in the journal of the block with `seed`.

    It depends on no other day, so a late scene leaves the rest of the journal valid.
    """
    sourced = ((acquisition, acquisition.lead.source) for acquisition in acquisitions)
    return f"{day}-{next_digest(seed, sourced)}"


def blank_snapshot_name(seed: str) -> str:
    """Return the name of the only snapshot of a block that has no forest or no scenes."""
    return f"blank-{seed}"


def acquisition_key(seed: str, scenes: Iterable[Scene]) -> str:
    """Return the key under which an acquisition's statistics over the whole area are stored."""
    return _digest(seed, [*map(scene_identity, scenes)])


def products_digest(seed: str, scenes: Iterable[Scene], products: Mapping[str, Any]) -> str:
    """Return a digest of all that the products depend on. While it holds, a run has no work."""
    return _digest(seed, sorted(str(scene_identity(scene)) for scene in scenes), products)


def layers_digest(snapshots: Iterable[str], products: Mapping[str, Any]) -> str:
    """Return a digest of the blocks' layers. While it holds, the maps need not be written again."""
    return _digest(sorted(snapshots), products)


def scene_identity(scene: Scene) -> object:
    """Return what determines a scene's pixels. Its address is left out, so that files may move."""
    codes = sorted((band, asset.scale, asset.offset) for band, asset in scene.assets.items())
    identity = scene.id, scene.day, scene.processing, scene.revision, scene.orbit, codes
    # These fields came after the first release, whose digests hold as long as they are unset.
    later = sorted(
        (band, *fields)
        for band, asset in scene.assets.items()
        if any(fields := (asset.index, asset.mask, asset.file_bytes))
    )
    return (*identity, later) if later else identity


def scene_revision(addresses: Sequence[str]) -> str:
    """Return the revision of a scene whose item has come to point at other files."""
    return _digest(addresses)


def alerts_archive_name(run: int) -> str:
    """Return the name under which a run's alerts are archived."""
    return f"{run:06}.geojson"


def _digest(*parts: object) -> str:
    text = json.dumps(parts, sort_keys=True, default=date.isoformat)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
