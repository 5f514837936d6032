"""Dask graphs that Dask's own functions would build with needless copies or waiting chunks.

An array can be computed twice, so that its chunks need not wait in memory between two passes.
`dask.graph_manipulation` has this purpose, but does not rename the keys inside `Task` objects.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import dask
import dask.array as da
import google_crc32c
import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks, slices_from_chunks
from dask.base import tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from dask.utils import key_split

MODEL = "fit-model"
"""Tasks whose names begin so are never repeated."""


def in_chunks(variable: xr.Variable, sides: Sequence[int]) -> xr.Variable:
    """Chunk a variable that is in memory or in a file, where `Variable.chunk` would copy it."""
    chunks = normalize_chunks(tuple(sides), variable.shape)
    name = f"part-{tokenize(_content(variable), chunks)}"
    keys = ((name, *place) for place in np.ndindex(*map(len, chunks)))
    parts = zip(keys, slices_from_chunks(chunks), strict=True)
    tasks = {key: Task(key, _values, variable[part]) for key, part in parts}
    array: Any = da.Array(tasks, name, chunks, variable.dtype)
    return variable.copy(deep=False, data=array)


def _content(variable: xr.Variable) -> object:
    """Return what identifies a variable's values. Dask's SHA-1 would slow `detect` by a sixth."""
    corner = (slice(1),) * variable.ndim
    if not np.shares_memory(variable[corner].values, variable[corner].values):
        # The values are in a file, which the variable's own token would read whole.
        return SimpleNamespace(variable=variable)
    values = variable.values
    pieces = np.nditer(values, ["external_loop", "buffered", "zerosize_ok"], buffersize=2**16)
    checksums = [google_crc32c.value(np.asarray(piece).tobytes()) for piece in pieces]
    return values.dtype.str, values.strides, np.array(checksums)


def _values(variable: xr.Variable) -> np.ndarray:
    # A variable keeps what it has read from a file, so a new one does the reading.
    return variable[...].values


def as_delayed(array: da.Array) -> Delayed:
    """Return a small array as one value. Given the array itself, `delayed` adds a random key."""
    return array.rechunk(-1, method="tasks").to_delayed(optimize_graph=False).item()


def computed_apart(array: da.Array) -> da.Array:
    """Return an equal array that shares no task with any other."""
    name = f"apart-{tokenize(array.name)}"
    return da.Array(_repeat_chunks(array, name), name, array.chunks, array.dtype)


def computed_apart_together(arrays: Sequence[da.Array]) -> list[da.Array]:
    """Return equal arrays that share their tasks with each other, and with no other array."""
    token = tokenize([array.name for array in arrays])
    names = [f"apart-{number}-{token}" for number in range(len(arrays))]
    calls: dict[Key, list[Key]] = {
        (name, *place): [(array.name, *place)]
        for name, array in zip(names, arrays, strict=True)
        for place in np.ndindex(array.numblocks)
    }
    tasks, shared = repeat_tasks(np.array, calls, arrays), f"apart-{token}"
    inner = {key: task for key, task in tasks.items() if key not in calls}
    sources: list[Any] = list(arrays)
    graph, apart = HighLevelGraph.from_collections(shared, inner, sources), []
    for name, array in zip(names, arrays, strict=True):
        own = {(name, *place): tasks[name, *place] for place in np.ndindex(array.numblocks)}
        layers: dict[str, Any] = {**graph.layers, name: own}
        needs = {**graph.dependencies, name: set(graph.layers)}
        apart.append(da.Array(HighLevelGraph(layers, needs), name, array.chunks, array.dtype))
    return apart


def computed_if(array: da.Array, condition: Delayed) -> Delayed:
    """Return a small array as one value, or None without any reading if `condition` is False."""
    name = f"if-{tokenize(array.name, condition.key)}"
    chunks = (TaskRef((name, *place)) for place in np.ndindex(array.numblocks))
    key = f"join-{name}"
    graph = _repeat_chunks(array, name, condition)
    layers: dict[str, Any] = dict(graph.layers)
    layers[key] = {key: Task(key, _join, array.numblocks, *chunks)}
    return Delayed(key, HighLevelGraph(layers, {**graph.dependencies, key: {name}}))


def _repeat_chunks(array: da.Array, name: str, after: Delayed | None = None) -> HighLevelGraph:
    calls: dict[Key, list[Key]] = {
        (name, *place): [(array.name, *place)] for place in np.ndindex(array.numblocks)
    }
    sources: list[Any] = [array] if after is None else [array, after]
    # A copy, since a view of a few pixels would keep its whole chunk alive.
    tasks = repeat_tasks(np.array, calls, [array], None if after is None else after.key)
    return HighLevelGraph.from_collections(name, tasks, sources)


def _join(numblocks: tuple[int, ...], *chunks: np.ndarray | None) -> np.ndarray | None:
    if chunks[0] is None:
        return None
    return np.block(np.fromiter(chunks, object).reshape(numblocks).tolist())


def repeat_tasks(
    apply: Callable,
    calls: dict[Key, list[Key]],
    arrays: Sequence[da.Array],
    after: Key | None = None,
) -> dict[Key, Task]:
    """Return a task for each call of `apply`, which computes its chunks of `arrays` anew.

    `calls` maps each new key to the keys of its arguments. No task starts before the one `after`,
    and if that one returns False, they all return None at once.
    """
    waits, token = TaskRef(after) if after else None, tokenize(list(calls)[:1])
    merged = HighLevelGraph.merge(*(array.dask for array in arrays))
    graph = dict(merged) | {key: Task(key, apply, *map(TaskRef, calls[key])) for key in calls}
    needs = merged.get_all_dependencies() | {key: set(calls[key]) for key in calls}

    def is_repeated(key: Key) -> bool:
        """Tell tasks that run again from data in the graph, persisted data and fitted models."""
        is_data = (
            key not in graph or key in needs[key] or not (needs[key] or dask.istask(graph[key]))
        )
        return not is_data and not str(key).startswith(MODEL)

    def new_key(key: Key) -> Key:
        if key in calls or not is_repeated(key):
            return key
        return f"{key_split(key)}-again-{tokenize(key, token)}"

    tasks = {}
    for output, members in _group_tasks(calls, needs, is_repeated).items():
        inputs = tuple({key for member in members for key in needs[member]}.difference(members))
        subgraph = _Subgraph({member: graph[member] for member in members}, inputs, output)
        references = (TaskRef(new_key(key)) for key in inputs)
        tasks[new_key(output)] = Task(new_key(output), subgraph, waits, *references)
    return tasks


def _group_tasks(
    calls: Iterable[Key], needs: Mapping[Key, set[Key]], is_repeated: Callable[[Key], bool]
) -> dict[Key, list[Key]]:
    """Group each call with the tasks that only it needs. A task that several need stands alone.

    If they were left apart, Dask would read many blocks of one image before those of the other.
    """
    groups: dict[Key, Key] = {}
    for call in calls:
        groups[call] = call
        waiting = list(needs[call])
        while waiting:
            key = waiting.pop()
            if groups.get(key) not in (call, key) and is_repeated(key):
                groups[key] = key if key in groups else call
                waiting.extend(needs[key])
    members = defaultdict(list)
    for key, group in groups.items():
        members[group].append(key)
    return members


@dataclass(frozen=True)
class _Subgraph:
    """Part of a Dask graph that runs as one task, given the values of its `inputs`."""

    tasks: dict[Key, Any]
    inputs: tuple[Key, ...]
    output: Key

    def __call__(self, after: Any, *values: Any) -> Any:
        if after is False:
            return None
        given = {key: DataNode(key, value) for key, value in zip(self.inputs, values, strict=True)}
        # Progress bars count the outer tasks only.
        return dask.get(self.tasks | given, self.output, callbacks=())
