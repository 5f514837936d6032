"""Move finished files into a folder without losing anything that a user wrote there.

A record beside the output holds a fingerprint of every published file. A file that no longer has
its fingerprint was edited. An edited style stays in use. Any other edited file is kept under
`edited/`, and columns that were added to a GeoPackage pass on to its successor. Side files, which
GDAL and SQLite would apply to the new file, leave with the old one.

An analysis writes through `publishing`, and single files go through `save_files`. A run, which
stages in its state, calls `publish`.
"""

import hashlib
import json
import os
import sqlite3
import uuid
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path
from xml.etree import ElementTree

import shapely

from canopywatch.display import get_logger
from canopywatch.errors import InputError
from canopywatch.io.labels import meaning_of
from canopywatch.io.scratch import scratch_folder
from canopywatch.io.storage import Folder
from canopywatch.products.geopackage import (
    SqlLayer,
    amending,
    decode_shapes,
    open_layer,
    quoted,
    unused_name,
)
from canopywatch.products.styles import is_default_style
from canopywatch.products.summary import ITEM_FILE, OVERVIEW_FILE, REPORT_FILE

logger = get_logger(__name__)

EDITED_FOLDER = "edited"
RECORD_FILE = ".published.json"
WORK_FOLDER = ".work"

_SQLITE_LOGS = ("-wal", "-journal")
_SIDE_FILES = (*_SQLITE_LOGS, "-shm", ".aux.xml", ".ovr", ".msk", ".vat.dbf")
_KEY_COLUMNS = {
    "changes": ("id",),
    "stands": ("stand_id", "stand_group"),
    "stand_groups": ("stand_group",),
}
_EVENT_COLUMNS = ("first_changed_date", "neighbours", "story", "warning_id", "warned_date")
_REVIEW = "review"
_CLOCK_TOLERANCE = timedelta(seconds=2)


@contextmanager
def publishing(
    target: Folder, kind: str | None = None, *, earlier: Collection[str] = ()
) -> Iterator[Folder]:
    """Yield a hidden folder in which to stage files, and then publish them in `target`.

    A failure leaves `target` as it was. The subfolder `WORK_FOLDER` is not published, so it
    serves for intermediate results.

    Args:
        target: The folder that users see.
        kind: The name of an analysis whose files belong together. Those of its last publication
            that have no successor are removed.
        earlier: Files of that analysis which a release wrote without a record. Nothing shows
            whether they were edited, so they are kept under `edited/`.
    """
    staging_name = f".staging-{uuid.uuid4().hex[:8]}"
    staged = target / staging_name
    try:
        # An output that cannot be written should fail before any work is done.
        (staged / WORK_FOLDER).write("started", b"")
        yield staged
        names = [name for name in staged.names() if name != WORK_FOLDER]
        record = _Record.load(target)
        if kind:
            earlier = {*earlier, *record.kinds.get(kind, ())}
            # Outdated files stay listed while they exist, in case a crash leaves them behind.
            record.kinds[kind] = sorted({*names, *filter(target.exists, earlier)})
        _Publication(staged, target, record, set(earlier)).replace(names)
        if kind and record.kinds[kind] != names:
            record.kinds[kind] = names
            record.save()
    finally:
        with suppress(OSError):
            target.remove(staging_name)


def save_files(target: Folder, files: Mapping[str, bytes]) -> None:
    """Write single files. A namesake that was edited, or is a user's, is kept under `edited/`."""
    with publishing(target) as staged:
        for name, content in files.items():
            staged.write(name, content)


def recorded_files(folder: Folder, kind: str | None = None) -> set[str]:
    """Return the files that the analysis `kind` has published in `folder`, or the single files."""
    record = _Record.load(folder)
    if kind:
        return set(record.kinds.get(kind, ()))
    return set(record.fingerprints).difference(*record.kinds.values())


def is_unedited(folder: Folder, name: str) -> bool:
    """Tell whether a file is as canopywatch published it, and not open for editing."""
    if any(folder.exists(name + ending) for ending in _SQLITE_LOGS):
        return False
    return _fingerprint(folder, name) in _Record.load(folder).fingerprints.get(name, ())


def publish(
    staged: Folder,
    target: Folder,
    names: Sequence[str],
    *,
    earlier: Collection[str] = (),
    record_in: Folder | None = None,
    hold_back: Collection[str] = (),
) -> list[str]:
    """Move the files `names` from `staged` into `target`, in that order and each one whole.

    `earlier` names the files of the previous publication. Those that are not among `names` are
    removed. The fingerprints are kept in `record_in`, by default `target`. Files in `hold_back`
    are made ready but stay in `staged`, for the caller to move.

    Returns a sentence for each edit by a user that was kept. They are logged too.
    """
    record = _Record.load(record_in or target)
    publication = _Publication(staged, target, record, set(earlier), judges_by_age=True)
    return publication.replace(names, hold_back)


def fetch(folder: Folder, name: str, scratch: Path) -> Path:
    """Copy a file into the local folder `scratch`, with the edits that SQLite has yet to merge."""
    scratch.mkdir(exist_ok=True)
    folder.fs.get_file(folder.path(name), str(scratch / name))
    for log in (name + ending for ending in _SQLITE_LOGS if name.endswith(".gpkg")):
        with suppress(FileNotFoundError):
            (scratch / log).write_bytes(folder.read(log))
    return scratch / name


def copy_without_edits(
    published: Folder, name: str, staged: Folder, record_in: Folder, files: Collection[str]
) -> None:
    """Stage a published GeoPackage again without the user's columns, which `publish` restores.

    `files` names all files of the publication.
    """
    with scratch_folder() as scratch:
        path = fetch(published, name, scratch)
        with _readable(path) as layer:
            if layer is None:
                raise InputError(
                    f"{published.path(name)} is damaged. Move it away, and run the job again."
                )
            layer.database.execute("PRAGMA journal_mode = DELETE")
            for column in _users_columns(layer, _Record.load(record_in), files):
                layer.database.execute(f"ALTER TABLE {layer.table} DROP COLUMN {quoted(column)}")
        staged.put(name, path)


def _users_columns(layer: SqlLayer, record: "_Record", files: Collection[str]) -> list[str]:
    if (ours := record.columns.get(f"{layer.name}.gpkg")) is not None:
        return [name for name in layer.types() if name not in ours]
    # The first release kept no record, and named its columns after its layers and bands.
    layers = {name.removesuffix(".tif") for name in files if name.endswith(".tif")}
    if _EVENT_COLUMNS[0] in layer.types():  # a later release, whose record was lost
        layers.update(_EVENT_COLUMNS)
    return [
        name
        for name, kind in layer.types().items()
        if name not in {"id", "area_ha", *layers}
        and not (kind == "REAL" and name.startswith(tuple(f"{stem}_" for stem in layers)))
    ]


@dataclass
class _Record:
    """What canopywatch has published. Losing it costs no more than some needless copies."""

    folder: Folder
    fingerprints: dict[str, list[str]] = field(default_factory=dict)
    """By file, those of its new and its previous version, since a crash may leave either."""
    columns: dict[str, list[str]] = field(default_factory=dict)
    """By GeoPackage, the columns that are not a user's."""
    kinds: dict[str, list[str]] = field(default_factory=dict)
    """By analysis, the files that belong together."""

    @classmethod
    def load(cls, folder: Folder) -> "_Record":
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            stored = json.loads(folder.read(RECORD_FILE))
            tables = stored["fingerprints"], stored["columns"], stored.get("kinds", {})
            return cls(folder, *map(dict, tables))
        return cls(folder)

    def save(self) -> None:
        content = {"fingerprints": self.fingerprints, "columns": self.columns, "kinds": self.kinds}
        self.folder.write(RECORD_FILE, json.dumps(content, indent=1).encode())


@dataclass
class _Publication:
    """One replacement of an output's files."""

    staged: Folder
    target: Folder
    record: _Record
    earlier: set[str]
    judges_by_age: bool = False
    """Whether the age of an `earlier` file without a fingerprint may show that it is unedited."""
    present: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    unproven: list[str] = field(default_factory=list)
    """Where the `earlier` files are kept that may or may not have been edited."""
    aside: Folder | None = None

    def replace(self, names: Sequence[str], hold_back: Collection[str] = ()) -> list[str]:
        """Keep the user's edits, move the staged `names` into place, and return the notes."""
        self.present = set(self.target.names())
        if self.target.is_local:
            # Some file systems ignore case, and list a namesake under another spelling.
            self.present |= set(filter(self.target.exists, names))
        destinations = {name: self._prepare(name) for name in names}
        superseded = {*self.earlier, *map(_default_style_name, (*self.earlier, *names))}
        superseded -= {*names, *destinations.values()}
        removable = [name for name in sorted(superseded) if self._retire(name)]
        if self.unproven:
            self._say(
                "An earlier release left no record that would show edits, so its files are kept "
                f"in {self.target.path(self.unproven[0].rpartition('/')[0])}. Delete them if you "
                "edited none."
            )
        self.record.save()
        for name, destination in destinations.items():
            self._remove_side_files(destination)
            if destination != name:
                self.staged.copy(name, self.target, destination)
            elif name not in hold_back:
                self.staged.move(name, self.target)
        for name in removable:
            self._remove_side_files(name)
            self.target.remove(name)
        return self.notes

    def _prepare(self, name: str) -> str:
        """Keep a user's edits of the file that `name` will replace, and return its destination."""
        if name.endswith(".gpkg"):
            self._prepare_geopackage(name)
            return name
        destination = name
        if self._is_users_style(name):
            destination = _default_style_name(name)
            if destination not in self.present:
                self._say(
                    f"Your edited {name} stays in use, and will not follow new classes or months. "
                    f"The current default is {destination}."
                )
        new = _fingerprint(self.staged, name)
        self.record.fingerprints[destination] = [new, *self._keep_if_edited(destination, new)]
        return destination

    def _retire(self, name: str) -> bool:
        """Keep a user's edits of a file that has no successor, and tell whether to remove it."""
        if name not in self.present or self._is_users_style(name):
            return False
        if name not in self.earlier and name not in self.record.fingerprints:
            return False
        self._keep_if_edited(name)
        return True

    def _remove_side_files(self, name: str) -> None:
        for side in self._side_files(name):
            self.target.remove(side)

    def _keep_if_edited(self, name: str, successor: str | None = None) -> list[str]:
        """Set a file aside if it was edited. Otherwise return its fingerprint, in a list.

        A file that has the fingerprint of its `successor` loses nothing by being replaced.
        """
        if name not in self.present:
            self._keep_side_files(name)
            return []
        found = _fingerprint(self.target, name)
        if (found == successor or self._is_unedited(name, found)) and not self._is_open(name):
            self._keep_side_files(name)
            return [found]
        kept = self._set_aside(name)
        if self.judges_by_age or name in self.record.fingerprints or name not in self.earlier:
            self._say(f"{self._describe_edit(name)} Your version is kept as {kept}.")
        else:
            self.unproven.append(kept)
        return []

    def _prepare_geopackage(self, name: str) -> None:
        unedited = self._keep_if_edited(name)
        with scratch_folder() as scratch:
            path = fetch(self.staged, name, scratch / "new")
            with amending(path) as new:
                ours, carried = list(new.types()), False
                if name in self.present and path.stem in _KEY_COLUMNS:
                    with _readable(fetch(self.target, name, scratch / "old")) as old:
                        carried = old is not None and self._carry(old, new, tell=not unedited)
                self.record.fingerprints[name] = [new.fingerprint(), *unedited]
            if carried:
                self.staged.put(name, path)
        self.record.columns[name] = list(dict.fromkeys([*self.record.columns.get(name, ()), *ours]))

    def _carry(self, old: SqlLayer, new: SqlLayer, *, tell: bool) -> bool:
        """Give `new` the user's columns and styles from `old`, and tell whether there were any."""
        name, added = f"{old.name}.gpkg", self._users_columns(old)
        old.copy_styles_to(new)
        if _REVIEW in old.types() and _REVIEW in new.types():
            waiting = _count_waiting_marks(old, new)
            if waiting and tell:
                self._say(
                    f"Marks in your version of {name} that the maps do not show: {waiting:,}. Give "
                    "that file to `canopywatch review`."
                )
            elif not waiting and _REVIEW in added:
                added.remove(_REVIEW)
        if added:
            unmatched = _carry_columns(old, new, added)
            if tell:
                self._say(f"The new {name} has your columns too: {', '.join(added)}.")
            if unmatched:
                self._say(
                    f"Rows of {name} that held values of yours have merged or gone: "
                    f"{unmatched:,}. The values remain in your copies under {EDITED_FOLDER}/."
                )
        return bool(added or old.other_tables())

    def _users_columns(self, layer: SqlLayer) -> list[str]:
        return _users_columns(layer, self.record, self.earlier)

    def _is_unedited(self, name: str, fingerprint: str) -> bool:
        if name in self.record.fingerprints:
            return fingerprint in self.record.fingerprints[name]
        if name.endswith(".qml"):
            return is_default_style(self.target.read(name))
        if name not in self.earlier or not self.judges_by_age:
            return False
        if name.endswith(".gpkg"):
            with scratch_folder() as scratch, _readable(fetch(self.target, name, scratch)) as layer:
                if layer is None or layer.other_tables() or self._users_columns(layer):
                    return False
        # Without a record, a file that is younger than the last ones written counts as edited.
        last = {OVERVIEW_FILE, ITEM_FILE, REPORT_FILE} & self.present & self.earlier
        times = [self._modified(other) for other in last]
        if not times or name.endswith((".json", ".geojson")):  # these were written later still
            return True
        return self._modified(name) <= max(times) + _CLOCK_TOLERANCE

    def _is_users_style(self, name: str) -> bool:
        if name not in self.present or not name.endswith(".qml") or ".default." in name:
            return False
        is_recorded = _fingerprint(self.target, name) in self.record.fingerprints.get(name, ())
        return not is_recorded and not is_default_style(self.target.read(name))

    def _is_open(self, name: str) -> bool:
        return any(name + ending in self.present for ending in _SQLITE_LOGS)

    def _describe_edit(self, name: str) -> str:
        if self._is_open(name):
            return f"{name} was open in another program, which should now load it again."
        if name in self.record.fingerprints or name in self.earlier:
            return f"{name} had been edited."
        return f"The folder held a {name} that canopywatch has no record of."

    def _side_files(self, name: str) -> list[str]:
        return [name + ending for ending in _SIDE_FILES if name + ending in self.present]

    def _keep_side_files(self, name: str) -> None:
        for side in self._side_files(name):
            if side.endswith("-shm"):
                continue
            # QGIS leaves statistics beside every raster that it shows.
            if not side.endswith(".aux.xml") or not _holds_only_statistics(self.target.read(side)):
                kept = self._set_aside(side)
                self._say(f"{side} belongs to an earlier {name}, and is kept as {kept}.")

    def _set_aside(self, name: str) -> str:
        """Keep a file and its side files under `edited/`, and return the path within the output."""
        self.aside = self.aside or self._new_aside_folder()
        for file in (name, *self._side_files(name)):
            if not _link(self.target, file, self.aside):
                with suppress(FileNotFoundError):
                    self.target.copy(file, self.aside, file)
        return f"{EDITED_FOLDER}/{self.aside.url.rpartition('/')[2]}/{name}"

    def _new_aside_folder(self) -> Folder:
        edited, today = self.target / EDITED_FOLDER, datetime.now(UTC).date()
        taken = edited.names()
        return edited / next(name for n in count(1) if (name := f"{today}-{n}") not in taken)

    def _modified(self, name: str) -> datetime:
        return self.target.fs.modified(self.target.path(name))

    def _say(self, note: str) -> None:
        logger.warning("%s", note)
        self.notes.append(note)


def _count_waiting_marks(old: SqlLayer, new: SqlLayer) -> int:
    """Count the marks that a user wrote into the `old` patches, and that the `new` ones lack."""
    if "id" not in old.types():
        return 0
    shown = dict(new.rows(["id", _REVIEW]))
    return sum(
        not shown.get(patch) or meaning_of(str(mark)) != meaning_of(shown[patch])
        for patch, mark in old.rows(["id", _REVIEW], f"{_REVIEW} != ''")
    )


def _carry_columns(old: SqlLayer, new: SqlLayer, names: Sequence[str]) -> int:
    """Add columns of `old` to `new`, and return how many rows with values found no successor.

    A successor has the same key and lies on the same ground, since ids start afresh in every
    comparison and on every new grid.
    """
    old_types, new_types = old.types(), new.types()
    keys = [key for key in _KEY_COLUMNS[new.name] if key in old_types and key in new_types]
    taken, renamed = {name.casefold() for name in (*new_types, "fid", "geom")}, []
    for name in names:
        renamed.append(unused_name(name, taken))
        taken.add(renamed[-1].casefold())
        new.add_column(renamed[-1], old_types[name])
    has_value = " OR ".join(f"{quoted(name)} IS NOT NULL" for name in names)
    filled = old.rows(["geom", *keys, *names], has_value)
    successors = {row[2:]: row[:2] for row in new.rows(["_rowid_", "geom", *keys])} if keys else {}
    pairs = [(row, found) for row in filled if (found := successors.get(row[1 : 1 + len(keys)]))]
    before = decode_shapes([row[0] for row, _ in pairs])
    after = decode_shapes([found[1] for _, found in pairs])
    on_same_ground = shapely.intersects(shapely.envelope(before), shapely.envelope(after))
    matched = {found[0]: row for row, found in (pairs[n] for n in on_same_ground.nonzero()[0])}
    values = {
        name: [row[column] for row in matched.values()]
        for column, name in enumerate(renamed, 1 + len(keys))
    }
    new.update(list(matched), values)
    return len(filled) - len(matched)


@contextmanager
def _readable(path: Path) -> Iterator[SqlLayer | None]:
    """Open a GeoPackage that a user may have changed in any way; None if its layer is unusable."""
    with open_layer(path) as layer:
        try:
            layer.rows(["geom"], "length(geom) < 0")
            is_usable = True
        except sqlite3.Error:
            is_usable = False
        yield layer if is_usable else None


def _fingerprint(folder: Folder, name: str) -> str:
    if name.endswith(".gpkg"):
        with (
            suppress(sqlite3.Error),
            scratch_folder() as scratch,
            open_layer(fetch(folder, name, scratch), as_saved=True) as layer,
        ):
            return layer.fingerprint()
    digest = hashlib.sha256()
    with folder.fs.open(folder.path(name), "rb") as file:
        while chunk := file.read(2**22):
            digest.update(chunk)
    return digest.hexdigest()


def _link(folder: Folder, name: str, aside: Folder) -> bool:
    """Give a local file a second name, so that a program which has it open goes on saving to it."""
    if not folder.is_local:
        return False
    Path(aside.url).mkdir(parents=True, exist_ok=True)
    try:
        os.link(folder.path(name), aside.path(name))
    except OSError:
        return False
    return True


def _default_style_name(name: str) -> str:
    return f"{name.removesuffix('.qml')}.default.qml" if name.endswith(".qml") else name


def _holds_only_statistics(content: bytes) -> bool:
    """Tell whether a .aux.xml file holds nothing that GDAL cannot compute again."""
    try:
        root = ElementTree.fromstring(content)
    except ElementTree.ParseError:
        return False
    computed = {element for histograms in root.iter("Histograms") for element in histograms.iter()}
    return all(
        element in computed
        or element.tag in ("PAMDataset", "PAMRasterBand", "Metadata")
        or element.get("key", "").startswith("STATISTICS_")
        for element in root.iter()
    )
