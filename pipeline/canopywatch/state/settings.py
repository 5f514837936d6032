"""The settings that a stored state depends on, and the refusal to mix two sets of them."""

import json
from typing import Any

from canopywatch.cube.inventory import Site
from canopywatch.errors import StateError
from canopywatch.job import Job

# A catalogue may move or be mirrored: its scenes are compared one by one instead.
_FREE_SOURCE_KEYS = {"catalog", "on_unreadable", "retries", "timeout_s", "connections"}
_OUTLINE, _FOREST = "bbox, file, tile, wkt or crs", "forest_mask, forest_classes or forest_min"
_BY_CONTENT = (_OUTLINE, _FOREST, " dem", " screen", " densities")
"""How the keys end whose stored values are digests, which would tell a reader nothing."""


def binding_settings(job: Job, site: Site) -> dict[str, Any]:
    """By "[table] key". Files count by their content, so that a job's folder may move."""
    tables: dict[str, dict[str, Any]] = {
        "[area]": {
            _OUTLINE: site.region.fingerprint,
            "resolution": job.area.resolution,
            _FOREST: site.forest.fingerprint,
        },
        "[period]": job.period.model_dump(mode="json", exclude={"end"}),
        "[[source]]": {"count": len(job.sources)},
        "[detector]": job.detector.model_dump(mode="json") | job.detector.fingerprints(),
    }
    for number, (source, terrain) in enumerate(zip(job.sources, site.terrains, strict=True), 1):
        values = source.model_dump(mode="json", exclude=_FREE_SOURCE_KEYS)
        header = "[source]" if number == 1 else f"[[source]] number {number}"
        tables[header] = values | {"dem": terrain and terrain.fingerprint}
    return {
        f"{table} {key}": value for table, keys in tables.items() for key, value in keys.items()
    }


def refuse_changes(stored: dict[str, Any], current: dict[str, Any], output: str) -> None:
    """Only stored keys are compared, so that a later release may add others."""
    changes = [
        f"{key} has changed"
        if key.endswith(_BY_CONTENT)
        else f"{key} was {json.dumps(before)} and is now {json.dumps(current[key])}"
        for key, before in stored.items()
        if current.get(key, before) != before
    ]
    if changes:
        raise StateError(
            f"The job no longer fits the state in {output}: {'; '.join(changes)}. Change it back, "
            "choose another output, or run with --restart to rebuild; the maps stay until the new "
            "ones are whole."
        )
