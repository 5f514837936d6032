"""The record of the last finished run. Writing it is what finishes a run."""

from dataclasses import dataclass, replace
from typing import Any

from pydantic import TypeAdapter

from canopywatch.cube.placement import Placement
from canopywatch.errors import ReadFailure, StateError, redact
from canopywatch.grid import Window
from canopywatch.scenes import Scene
from canopywatch.state.groups import read_group, write_group
from canopywatch.storage import Folder

FORMAT = 1
"""Covers this record, the snapshots' arrays and the ledger. A change needs a migration."""


@dataclass(frozen=True)
class Manifest:
    run: int
    epoch: int
    """Counts restarts; each has its own folder of snapshots."""
    settings: dict[str, Any]
    """Those that the state depends on, by their place in the job file."""
    placement: Placement
    block_size: int
    signals: tuple[str, ...]
    dropped_signals: tuple[str, ...]
    scenes: tuple[Scene, ...]
    """All that the catalogues ever listed and did not replace."""
    unreadable: tuple[tuple[ReadFailure, Window], ...]
    """With the block in which each failed, where the next run tries it again."""
    digest: str
    """Of everything that the products depend on."""
    ledger: str
    record: dict[str, Any]
    """The content of run.json."""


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
    """Not even a restart may overwrite what a later release wrote."""


def save_manifest(state: Folder, manifest: Manifest) -> None:
    harmless = replace(manifest, scenes=tuple(map(_without_tokens, manifest.scenes)))
    stored = _ADAPTER.dump_python(harmless, mode="json", exclude_defaults=True)
    write_group(state, {"format": FORMAT, "manifest": stored})


def _without_tokens(scene: Scene) -> Scene:
    assets = {
        band: replace(asset, href=redact(asset.href)) if "://" in asset.href else asset
        for band, asset in scene.assets.items()
    }
    return replace(scene, assets=assets)
