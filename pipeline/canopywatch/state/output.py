"""The output folder, and the order of writes that lets a crash lose nothing.

Products are written aside and moved into place, each file whole. The manifest comes last: until
it is written the run does not count, so the next one reports the same alerts.
"""

import json
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from canopywatch.errors import OutputError, redact
from canopywatch.io.storage import Folder
from canopywatch.job.maps import RUN_FILE
from canopywatch.products.publishing import publish
from canopywatch.products.summary import ALERTS_FILE
from canopywatch.state.format import (
    ALERTS_FOLDER,
    BLOCKS_PREFIX,
    GROUP_FILE,
    LEDGER_PREFIX,
    STATE_FOLDER,
    alerts_archive_name,
)
from canopywatch.state.manifest import Manifest, encode_manifest

_PUBLISHING = "publishing"


@dataclass(frozen=True)
class Output:
    """The folders of a job's output, as one attempt at a run uses them."""

    root: Folder
    attempt: str = field(default_factory=lambda: uuid.uuid4().hex[:8])
    """Tasks of a killed run may live on in its cluster, so no two runs share scratch folders."""

    @property
    def state(self) -> Folder:
        return self.root / STATE_FOLDER

    @property
    def archive(self) -> Folder:
        """The alerts of every finished run that had any."""
        return self.root / ALERTS_FOLDER

    @property
    def staging(self) -> Folder:
        return self.state / f"staging-{self.attempt}"

    @property
    def ledger_name(self) -> str:
        return f"{LEDGER_PREFIX}{self.attempt}"

    def blocks(self, epoch: int) -> Folder:
        return self.state / f"{BLOCKS_PREFIX}{epoch}"

    def is_whole(self, manifest: Manifest) -> bool:
        """Tell whether all of the manifest's products are in place, with none of a later run."""
        # Alerts are written by every run, so whoever takes them may remove the file.
        present = {*self.root.names(), ALERTS_FILE}
        return not self.state.exists(_PUBLISHING) and present >= set(manifest.record.files)

    def last_archived_run(self) -> int:
        numbers = (name.partition(".")[0] for name in self.archive.names())
        return max((int(number) for number in numbers if number.isdecimal()), default=0)

    def recover(self, manifest: Manifest | None, epoch: int) -> None:
        """Finish or remove what earlier runs left, sparing what `manifest` and this run need."""
        kept = {f"{BLOCKS_PREFIX}{epoch}"}
        if manifest:
            self._archive_alerts(manifest)
            kept |= {manifest.ledger, f"{BLOCKS_PREFIX}{manifest.epoch}"}
        self._sweep((BLOCKS_PREFIX, LEDGER_PREFIX, "staging-", "probe-"), kept)
        for folder in (self.root, self.state, self.blocks(epoch)):
            folder.remove_partial_files()

    def publish(self, manifest: Manifest, previous: Manifest | None) -> Manifest:
        """Move the staged products, all but the alerts, into place and remove their forerunners.

        A run without new scenes stages only some files. Returns the manifest with a note on each
        edit by a user that was kept.
        """
        record, staged = manifest.record, set(self.staging.names())
        if record.new_alerts.count:
            ledger = self.state / manifest.ledger
            self.staging.copy(ALERTS_FILE, ledger, alerts_archive_name(manifest.run))
        names = [name for name in record.files if name in staged]
        if names != [ALERTS_FILE]:
            self.state.write(_PUBLISHING, b"")
        staying = set(record.files) - staged
        notes = publish(
            self.staging,
            self.root,
            names,
            earlier=set(previous.record.files if previous else ()) - staying,
            record_in=self.state,
            hold_back=[ALERTS_FILE],
        )
        self._sweep((BLOCKS_PREFIX,), {f"{BLOCKS_PREFIX}{manifest.epoch}"})
        return replace(manifest, record=replace(record, notes=(*record.notes, *notes)))

    def republish(self, manifest: Manifest) -> tuple[str, ...]:
        """Move staged products of the finished run into place, and return the notes on edits."""
        names = [name for name in manifest.record.files if self.staging.exists(name)]
        notes = publish(self.staging, self.root, names, earlier=names, record_in=self.state)
        self.state.write(GROUP_FILE, encode_manifest(manifest))
        return tuple(notes)

    def commit(self, manifest: Manifest) -> None:
        """Announce the staged alerts and finish the run, with nothing slow between the two.

        The run's record is published here, as it holds the notes of `publish`. An edited one is
        kept like any other file.
        """
        record = json.dumps(manifest.record.to_dict(), indent=1, ensure_ascii=False).encode()
        group = encode_manifest(manifest)
        self.staging.write(RUN_FILE, record)
        names = [RUN_FILE]
        earlier = names if manifest.run > 1 else []
        publish(
            self.staging, self.root, names, earlier=earlier, record_in=self.state, hold_back=names
        )
        self.staging.move(ALERTS_FILE, self.root)
        self.staging.move(RUN_FILE, self.root)
        self.state.write(GROUP_FILE, group)
        self._archive_alerts(manifest)
        self.state.remove(_PUBLISHING)
        self.discard_staging()

    def discard_staging(self) -> None:
        self.state.remove(f"staging-{self.attempt}")

    def _archive_alerts(self, manifest: Manifest) -> None:
        """Archive a finished run's alerts, which wait in its ledger so that this happens once."""
        ledger, name = self.state / manifest.ledger, alerts_archive_name(manifest.run)
        if ledger.exists(name):
            ledger.move(name, self.archive)

    def _sweep(self, prefixes: tuple[str, ...], kept: set[str]) -> None:
        for name in self.state.names():
            if name.startswith(prefixes) and name not in kept:
                self.state.remove(name)


@contextmanager
def explaining_storage(complaint: str, remedy: str) -> Iterator[None]:
    """Turn a full disk, a missing bucket or another storage failure into an `OutputError`."""
    try:
        yield
    except Exception as error:
        from_s3 = type(error).__module__.startswith(("botocore", "aiobotocore"))
        if not isinstance(error, OSError) and not from_s3:
            raise
        raise OutputError(redact(f"{complaint}: {str(error).rstrip('.')}. {remedy}")) from error
