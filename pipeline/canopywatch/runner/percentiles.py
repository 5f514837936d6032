"""The extra pass for methods that need a percentile of each pass over the whole area."""

import json
from dataclasses import replace

import numpy as np
from distributed import Client

from canopywatch.cluster.dispatch import map_blocks
from canopywatch.core.grid import Window
from canopywatch.core.layers import Status
from canopywatch.cube.loading import read_observations
from canopywatch.detectors.percentiles import BINS, histogram, percentile
from canopywatch.io.storage import Folder
from canopywatch.runner.block import BlockTask
from canopywatch.state.format import AREA_PERCENTILES_FILE, acquisition_key

_PASSES_AT_ONCE = 64


def with_area_percentiles(client: Client, work: BlockTask, blocks: list[Window]) -> BlockTask:
    """Give `work` each acquisition's percentiles. Only new or changed acquisitions are read."""
    percent, signals = work.method.area_percentile, work.method.signals
    if percent is None:
        return work
    known = _stored_levels(work.folder)
    keys = {one.id: acquisition_key(work.seed, one.scenes) for one in work.spec.acquisitions()}
    known = {key: known[key] for key in keys.values() if key in known}
    todo = [pass_id for pass_id, key in keys.items() if key not in known]
    for start in range(0, len(todo), _PASSES_AT_ONCE):
        batch = todo[start : start + _PASSES_AT_ONCE]
        counts = sum(map_blocks(client, "Area levels", count_block, blocks, (work, batch)))
        found = percentile(np.asarray(counts), signals, percent, 1, work.spec.own_indices).tolist()
        known |= {keys[pass_id]: row for pass_id, row in zip(batch, found, strict=True)}
        work.folder.write(AREA_PERCENTILES_FILE, json.dumps(known).encode())
    return replace(work, area_percentiles={pass_id: known[key] for pass_id, key in keys.items()})


def _stored_levels(folder: Folder) -> dict[str, list[float]]:
    """Levels that are lost or damaged are only measured again."""
    try:
        return dict(json.loads(folder.read(AREA_PERCENTILES_FILE)))
    except (FileNotFoundError, ValueError, TypeError):
        return {}


def count_block(block: Window, shared: tuple[BlockTask, list[str]]) -> np.ndarray:
    work, batch = shared
    frame = work.spec.placement.frame(block)
    forest = np.zeros(frame.shape, bool)
    inner = block.within(frame)
    forest[inner] = work.spec.cover(frame)[inner] == Status.STABLE
    counts = np.zeros((len(batch), len(work.method.signals), BINS), np.int64)
    acquisitions = [one for one in work.spec.acquisitions(frame) if one.id in batch]
    if acquisitions and forest.any():
        observations = read_observations(work.spec, frame, acquisitions, forest)
        counts[[batch.index(one.id) for one in acquisitions]] = histogram(
            observations, work.method.signals
        )
    return counts
