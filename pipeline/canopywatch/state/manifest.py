"""The manifest of the last finished run, and its comparison with today's job and catalogue."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from os.path import commonprefix
from typing import Annotated, Any

from pydantic import PlainSerializer, TypeAdapter

from canopywatch.core.grid import Window
from canopywatch.core.record import RunRecord
from canopywatch.core.scenes import Scene
from canopywatch.cube.specification import Placement
from canopywatch.errors import ReadFailure, StateError, redact
from canopywatch.io.storage import Folder
from canopywatch.job import Job
from canopywatch.job.defaults import EARLIER_DEFAULT_RULES
from canopywatch.job.radar import with_radar_defaults
from canopywatch.state.arrays import encode_group, read_group
from canopywatch.state.format import FINGERPRINTED_KEYS, FORMAT, scene_revision

_Move = tuple[str, str]
"""A move of files is the old and the new beginning of their addresses."""
_STAYED: _Move = ("", "")


def relist(listed: Sequence[Scene], stored: Sequence[Scene]) -> tuple[list[Scene], list[Scene]]:
    """Return a source's listed scenes, and its stored ones that are gone and not replaced.

    Where most addresses change alike, the files have moved. A scene whose address changes in
    another way has other files, and gets a new revision.
    """
    before = {scene.id: scene for scene in stored}
    moves = {scene.id: _moves(before[scene.id], scene) for scene in listed if scene.id in before}
    votes = Counter(move for own in moves.values() for move in own)
    usual = next((move for move, count in votes.items() if 2 * count > len(moves)), None)

    current, newcomers = [], defaultdict(list)
    for scene in listed:
        if scene.id not in before:
            newcomers[scene.pass_id, scene.tile].append(scene)
            current.append(scene)
        elif usual and moves[scene.id] - {usual}:
            addresses = [public_address(asset.href) for asset in scene.assets.values()]
            current.append(replace(scene, revision=scene_revision(addresses)))
        else:
            current.append(replace(scene, revision=before[scene.id].revision))
    vanished = [
        _moved(scene, usual or _STAYED)
        for scene in stored
        if scene.id not in moves
        and not any(_covers(other, scene) for other in newcomers[scene.pass_id, scene.tile])
    ]
    return current, vanished


def public_address(href: str) -> str:
    """Return an address without the token or login that a URL may carry."""
    return redact(href) if "://" in href else href


def _moves(old: Scene, new: Scene) -> set[_Move]:
    bands = old.assets.keys() & new.assets.keys()
    return {_move(old.assets[band].href, public_address(new.assets[band].href)) for band in bands}


def _move(old: str, new: str) -> _Move:
    shared = len(commonprefix([old[::-1], new[::-1]]))  # noqa: RUF071
    return old[: len(old) - shared], new[: len(new) - shared]


def _moved(scene: Scene, move: _Move) -> Scene:
    old, new = move
    assets = {
        band: replace(asset, href=new + asset.href.removeprefix(old))
        for band, asset in scene.assets.items()
        if asset.href.startswith(old)
    }
    return replace(scene, assets=scene.assets | assets)


def _covers(new: Scene, old: Scene) -> bool:
    """Tell whether a scene replaces an old one of its pass, and is not the pass's next slice.

    Radar has no tiles, so only the ground that the two cover can tell.
    """
    ours, theirs = (next(iter(scene.assets.values())) for scene in (new, old))
    west, south, east, north = ours.bounds
    x, y = (sum(theirs.bounds[axis::2]) / 2 for axis in (0, 1))
    return ours.crs != theirs.crs or (west < x < east and south < y < north)


@dataclass(frozen=True)
class SearchRecord:
    """How one source's API was last searched, so that the next run can ask it for less."""

    source: int
    catalog: str
    collection: str
    parameters: dict[str, Any]
    """The tile filter and choice of fields that the API was seen to apply correctly."""
    searched_on: date
    last_day: date
    next_slice: date
    """The first of the older days that the next run lists again."""


@dataclass(frozen=True)
class Manifest:
    """What a finished run leaves for the next one, besides the state of its blocks."""

    run: int
    epoch: int
    """The epoch counts restarts, each of which has its own folder of snapshots."""
    settings: dict[str, Any]
    """The settings that the state depends on, by their place in the job file."""
    seed: str
    """The seed of every snapshot's name. It is stored, so that new job keys rename no snapshot."""
    placement: Placement
    block_size: int
    signals: tuple[str, ...]
    dropped_signals: tuple[str, ...]
    scenes: tuple[Scene, ...]
    """Every scene that the catalogues ever listed and did not replace."""
    unreadable: tuple[tuple[ReadFailure, Window], ...]
    """Each failure to read a scene, with the block in which the next run tries it again."""
    digest: str
    """A digest of everything that the products depend on."""
    ledger: str
    record: Annotated[RunRecord, PlainSerializer(RunRecord.to_dict)]
    """The content of run.json, stored with every key."""
    searches: tuple[SearchRecord, ...] = ()
    layers: str = ""
    """A digest of the blocks' layers and the products' settings. It outlasts cloudy scenes."""
    marks: str = ""
    """A digest of the review marks that the products show."""
    ledger_format: int = 1
    """The format of the ledger. Products with an older one are written again by the next run."""
    auxiliary_bands: tuple[str, ...] = ()
    """The bands that the detector reads besides those of its signals."""
    announced_default: str = ""
    """The default rule of which a run has told, because this output is made under another."""

    @property
    def last_scene(self) -> date:
        return self.record.last_scene


_ADAPTER = TypeAdapter(Manifest)


def load_manifest(state: Folder) -> Manifest | None:
    try:
        stored = read_group(state)
        if stored["format"] > FORMAT:
            raise NewerFormatError(
                f"The state in {state} has format {stored['format']}, and this release reads up "
                f"to format {FORMAT}. Upgrade canopywatch, or choose another output."
            )
        return _ADAPTER.validate_python(stored["manifest"])
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, KeyError, TypeError) as error:
        raise StateError(
            f"The state in {state} is damaged ({type(error).__name__} in its zarr.json). "
            "Run with --restart to rebuild it; the maps stay until the new ones are whole."
        ) from None


class NewerFormatError(StateError):
    """A later release wrote the state, so not even a restart may overwrite it."""


def encode_manifest(manifest: Manifest) -> bytes:
    """Return the content of the state's zarr.json."""
    harmless = replace(manifest, scenes=tuple(map(_without_tokens, manifest.scenes)))
    stored = _ADAPTER.dump_python(harmless, mode="json", exclude_defaults=True)
    return encode_group({"format": FORMAT, "manifest": stored})


def _without_tokens(scene: Scene) -> Scene:
    assets = {
        band: replace(asset, href=public_address(asset.href))
        for band, asset in scene.assets.items()
    }
    return replace(scene, assets=assets)


def as_continued(job: Job, earlier: Manifest | None) -> Job:
    """Return the job with the defaults that its output was made with.

    Earlier releases had other default rules, and their outputs go on under those until a restart.
    An output of radar alone has radar's defaults.
    """
    if not earlier:
        return job
    detector, rule = job.detector, earlier.settings.get("[detector] rule")
    if detector.follows_default and rule != detector.rule and rule in EARLIER_DEFAULT_RULES:
        detector = detector.replace(rule=rule)
    detector = with_radar_defaults(detector, earlier.signals)
    return job if detector is job.detector else job.replace(detector=detector)


def refuse_changes(stored: dict[str, Any], current: dict[str, Any], output: str) -> None:
    """Raise `StateError` if a stored setting has changed. A later release may add others."""
    changes = [
        f"{key} has changed"
        if key.endswith(FINGERPRINTED_KEYS)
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
