"""The output folder, and the order of writes that lets a crash lose nothing.

Products are written aside and moved into place, each file whole. The manifest comes last: until
it is written the run does not count, so the next one reports the same alerts.
"""

import json
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from canopywatch.errors import OutputError, redact
from canopywatch.runner.result import RUN_FILE
from canopywatch.state.manifest import Manifest, save_manifest
from canopywatch.storage import Folder

_PUBLISHING = "publishing"


@dataclass(frozen=True)
class Output:
    root: Folder
    attempt: str = field(default_factory=lambda: uuid.uuid4().hex[:8])
    """Tasks of a killed run may live on in its cluster, so no two runs share scratch folders."""

    @property
    def state(self) -> Folder:
        return self.root / "state"

    @property
    def staging(self) -> Folder:
        return self.state / f"staging-{self.attempt}"

    @property
    def ledger_name(self) -> str:
        return f"ledger-{self.attempt}"

    def blocks(self, epoch: int) -> Folder:
        return self.state / f"blocks-{epoch}"

    def is_whole(self, manifest: Manifest) -> bool:
        """Whether the products in place are all there, and all of the manifest's run."""
        present = set(self.root.names())
        return not self.state.exists(_PUBLISHING) and present >= set(manifest.record["files"])

    def sweep(self, manifest: Manifest | None, epoch: int) -> None:
        """Remove what earlier runs left and neither `manifest` nor this run needs."""
        kept = {f"blocks-{epoch}"}
        if manifest:
            kept |= {manifest.ledger, f"blocks-{manifest.epoch}"}
        for name in self.state.names():
            if name.startswith(("blocks-", "ledger-", "staging-", "probe-")) and name not in kept:
                self.state.remove(name)
        for folder in (self.root, self.state):
            for name in folder.names():
                if name.startswith(".") and name.endswith(".partial"):
                    folder.remove(name)

    def publish(self, files: Sequence[str], outdated: Sequence[str]) -> None:
        self.state.write(_PUBLISHING, b"")
        for name in files:
            self.staging.move(name, self.root)
        for name in set(outdated) - set(files):
            self.root.remove(name)
        self.state.remove(f"staging-{self.attempt}")

    def commit(self, manifest: Manifest) -> None:
        text = json.dumps(manifest.record, indent=1, ensure_ascii=False)
        self.root.write(RUN_FILE, text.encode())
        save_manifest(self.state, manifest)
        self.state.remove(_PUBLISHING)


@contextmanager
def writing_to(output: str) -> Iterator[None]:
    """Explain a full disk, a missing bucket and their kin."""
    try:
        yield
    except Exception as error:
        from_s3 = type(error).__module__.startswith(("botocore", "aiobotocore"))
        if not isinstance(error, OSError) and not from_s3:
            raise
        raise OutputError(
            redact(
                f"Cannot write to {output}: {str(error).rstrip('.')}. Check the path, its "
                "permissions and the free space, then run again: earlier maps and finished "
                "blocks are kept."
            )
        ) from error
