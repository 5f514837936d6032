"""A folder of downloaded files as a catalogue: its rasters are gathered into STAC items.

Whole products are known by their names, and `catalog.downloads` reads their metadata. Other files
are grouped by the date, tile and band in their paths. Archives count as folders.
"""

import os
import re
import tarfile
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from canopywatch.catalog import downloads
from canopywatch.catalog.bands import is_counted
from canopywatch.catalog.documents import Json
from canopywatch.catalog.downloads import FoundFile
from canopywatch.catalog.items import FILE_BYTES, ORIGIN
from canopywatch.catalog.listing import ENTRY_FILES, Listed
from canopywatch.catalog.values import CONVERTED
from canopywatch.core.scenes import SkipKind, SkippedScene
from canopywatch.display import get_logger
from canopywatch.errors import InputError, SourceError
from canopywatch.io.filenames import (
    FileLabel,
    compile_pattern,
    find_band,
    find_time,
    is_auxiliary,
    label_path,
    list_bands,
)
from canopywatch.io.rasters import Header, read_raster
from canopywatch.io.remote import UnreadableFileError
from canopywatch.job import Source

logger = get_logger(__name__)

MOST_FILES = 2_000_000

_RASTERS = (".tif", ".tiff", ".jp2", ".vrt", ".img")
_UNREAD = {
    (".tar.gz", ".tgz", ".tar.bz2", ".7z", ".rar"): "only .zip and .tar are read. Unpack it",
    (".nc", ".hdf", ".h5"): "it is no GeoTIFF. Convert it, or open it with xarray and use detect",
}
_RESOLUTION = re.compile(r"(?i)(?<![^\W_])R?([1-9]0)m(?![^\W_])")
_SATELLITE = re.compile(
    r"(?i)(?<![a-z\d])(?:l[cet]0[4-9]|landsat[\W_]?0?[4-9]|s[12][a-d])(?![a-z\d])"
)
_DAY_FIRST = re.compile(r"(?<!\d)(19|20)\d\d([-_.]?)(1[3-9]|2\d|3[01])\2(0[1-9]|1[0-2])(?!\d)")
_NO_DATE = (
    "no date written year first is in its path. Describe the names under [source], as in "
    'pattern = "{date:%d.%m.%Y}_{band}.tif"'
)


def is_folder_of_scenes(location: str) -> bool:
    """Tell whether a job's `catalog` is a local folder that holds no STAC catalogue."""
    folder = Path(location)
    if "://" in location or not folder.is_dir():
        return False
    return not any((folder / name).is_file() for name in ENTRY_FILES)


@dataclass
class FolderListing:
    """Iterates over the items that a folder's files make, from the day `first` to `last`."""

    location: str
    source: Source
    first: date
    last: date
    passed_over: list[SkippedScene] = field(default_factory=list)
    """The rasters that belong to no scene, each with the reason."""
    _missed: list[SkippedScene] = field(default_factory=list)
    """Those of them that look like scenes."""

    def __iter__(self) -> Iterator[Listed]:
        products: dict[tuple[str, str], list[FoundFile]] = defaultdict(list)
        loose: dict[tuple, list[tuple[FoundFile, FileLabel]]] = defaultdict(list)
        found = list(self._walk())
        names = {} if self.source.pattern else downloads.product_names(found)
        for file in found:
            if reasons := [
                why for ends, why in _UNREAD.items() if file.path.lower().endswith(ends)
            ]:
                self._pass_over(file.path, reasons[0], may_be_scene=bool(find_time(file.path)))
            elif name := names.get(file.path):
                # A product may be there twice, as an archive and unpacked.
                products[name, file.archive].append(file)
            elif file.path.lower().endswith(_RASTERS) and (label := self._label(file)):
                assert label.time is not None
                loose[label.time.date(), label.tile, _satellite(file.path)].append((file, label))
        if not (products or loose or self.passed_over):
            raise InputError(
                f"The folder {self.location} holds neither scenes nor any of "
                f"{', '.join(ENTRY_FILES)}. Check catalog under [source]."
            )
        items: dict[str, Json] = {}
        for (name, _), files in sorted(products.items()):
            if self.first <= downloads.day_of(name) <= self.last:
                if fault := downloads.fault_of(name):
                    self._pass_over(name, fault, may_be_scene=True)
                else:
                    item = downloads.describe(
                        name, [f for f in files if f.path.lower().endswith(_RASTERS)], files
                    )
                    items[name] = max(items.get(name, item), item, key=lambda i: len(i["assets"]))
        for (day, *_), members in sorted(loose.items()):
            if self.first <= day <= self.last:
                items |= {item["id"]: item for item in _loose_items(members, self.source)}
        if items and self._missed:
            logger.warning(
                "Files that look like scenes are not used: %d. The first is %s (%s).",
                len(self._missed),
                self._missed[0].id,
                self._missed[0].reason,
            )
        yield from ((item, f"{self.location}/") for item in items.values())

    def _label(self, file: FoundFile) -> FileLabel | None:
        own_names = self.source.asset_names.values()
        labels = (compile_pattern(pattern).label(file.path) for pattern in self.source.pattern)
        label = (
            next(filter(None, labels), None)
            if self.source.pattern
            else label_path(file.path, own_names)
        )
        name = file.path.rpartition("/")[2]
        is_band = bool(list_bands(name)) and not is_auxiliary(name)
        if label is None:
            self._pass_over(
                file.path, "it does not fit pattern under [source]", may_be_scene=is_band
            )
        elif label.time is None and (self.source.pattern or (is_band and _is_day_first(name))):
            # The files of each month's first twelve days would be given wrong dates.
            raise InputError(
                f"The date of {file.path} is no day, so day and month may be swapped. Give their "
                'order under [source], as in pattern = "{date:%Y-%d-%m}_{band}.tif", or rename '
                "that file."
            )
        elif label.time is None:
            self._pass_over(file.path, _NO_DATE, may_be_scene=is_band)
        elif is_auxiliary(name) and not self.source.pattern and label.band not in own_names:
            self._pass_over(
                file.path, "it is a picture, an index or another layer that is not read"
            )
        else:
            return label
        return None

    def _pass_over(self, name: str, reason: str, *, may_be_scene: bool = False) -> None:
        self.passed_over.append(SkipKind.PASSED_OVER.of(name, reason))
        self._missed += self.passed_over[-1:] * may_be_scene

    def _walk(self) -> Iterator[FoundFile]:
        def refuse(error: OSError) -> None:
            raise SourceError(f"Cannot list {error.filename}: {error.strerror}. Check its rights.")

        seen, count = set(), 0
        for parent, folders, names in os.walk(self.location, onerror=refuse, followlinks=True):
            real = os.path.realpath(parent)
            # The job's own output may lie among the scenes, and links may run in a circle.
            if real in seen or ("run.json" in names and "state" in folders):
                folders.clear()
                continue
            seen.add(real)
            folders[:] = sorted(
                name for name in folders if not _is_hidden(name) and name != "state"
            )
            if (count := count + len(names)) > MOST_FILES:
                raise InputError(
                    f"{self.location} holds over {MOST_FILES:,} files. Name the scenes' own folder."
                )
            for path in (Path(parent, name) for name in sorted(names) if not _is_hidden(name)):
                relative = path.relative_to(self.location).as_posix()
                if path.suffix.lower() in (".zip", ".tar"):
                    yield from self._members(path, relative)
                else:
                    with suppress(FileNotFoundError):
                        yield FoundFile(relative, str(path), path.stat().st_size)

    def _members(self, archive: Path, relative: str) -> Iterator[FoundFile]:
        try:
            if archive.suffix.lower() == ".zip":
                with zipfile.ZipFile(archive) as opened:
                    sizes = {entry.filename: entry.file_size for entry in opened.infolist()}
            else:
                with tarfile.open(archive, "r:") as tar:
                    sizes = {entry.name: entry.size for entry in tar if entry.isfile()}
        except (OSError, zipfile.BadZipFile, tarfile.TarError):
            reason = "the archive is damaged, or its download is not finished"
            self.passed_over.append(SkipKind.UNREADABLE.of(relative, reason))
            return
        for name, size in sorted(sizes.items()):
            inner = name.removeprefix("./")
            if not any(map(_is_hidden, inner.split("/"))):
                href = f"/vsi{archive.suffix.lower()[1:]}/{{{archive}}}/{inner}"
                yield FoundFile(f"{relative[:-4]}/{inner}", href, size, str(archive), name)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "__MACOSX", "$RECYCLE", "@eaDir"))


def _is_day_first(name: str) -> bool:
    """Tell if a name has a date of year, day and month, which cannot also have the year last."""
    return bool((found := _DAY_FIRST.search(name)) and (found[2] or found[3] not in ("19", "20")))


def _satellite(path: str) -> str:
    return found[0].lower() if (found := _SATELLITE.search(path)) else ""


def _loose_items(members: Sequence[tuple[FoundFile, FileLabel]], source: Source) -> Iterator[Json]:
    """Make one item of a day's files, or several if a band is there more than once."""
    assets = {file: _loose_asset(file, label, source) for file, label in members}
    is_single = len({key for key, _ in assets.values()}) == len(assets)
    scenes = defaultdict(list)
    for file, label in members:
        rest = re.sub(rf"(?i)(?<![^\W_]){re.escape(label.band or '/')}(?![^\W_])", "", file.path)
        scenes["" if is_single else _RESOLUTION.sub("", rest).rpartition(".")[0]].append(
            (file, label)
        )
    for rest, own in scenes.items():
        path, label = (
            own[0][0].path,
            max((label for _, label in own), key=lambda label: str(label.time)),
        )
        assert label.time is not None
        platform, product = _satellite(path), downloads.ESA_NAME.search(path)
        is_stack = any(assets[file][0].startswith("stack") for file, _ in own)
        properties = {
            "datetime": label.time.isoformat(),
            "platform": re.sub(r"^(l...|s[12].)$", r"\1_", platform) or None,
            "s2:mgrs_tile": label.tile or None,
            "s2:product_uri": product[0] if product else None,
            "sat:relative_orbit": label.orbit,
            ORIGIN: "stacks of bands" if is_stack else "rasters named by date and band",
            CONVERTED: True,
        }
        name = "_".join(filter(None, (platform.upper(), label.tile, f"{label.time:%Y%m%d}", rest)))
        yield {
            "id": name,
            "collection": next(iter(re.findall(r"(?i)hls\W?[ls]30|landsat", path)), None),
            "properties": {key: value for key, value in properties.items() if value is not None},
            "assets": dict(assets[file] for file, _ in own),
        }


def _loose_asset(file: FoundFile, label: FileLabel, source: Source) -> tuple[str, Json]:
    """Return a file's key and asset. The names of a stack's bands tell which sensor it is of."""
    asset: Json = {"href": file.href, FILE_BYTES: file.size}
    key, mentioned = label.band or "stack", list_bands(file.path.rpartition("/")[2])
    names: Sequence[str] = ()
    if not label.band or len(mentioned) > 1:
        # The item's parser opens a file that fails here, and reports it.
        with suppress(UnreadableFileError):
            names = read_raster(file.href, Header.of).names
    if len(names) > 1:
        is_named = any(names) and not is_counted(names)
        orders = (*source.bands, names if is_named else mentioned)
        names = next((order for order in orders if len(order) == len(names)), ())
        key = " ".join(["stack", *filter(None, map(find_band, names))])
        asset |= {"eo:bands": [{"name": name} for name in names]} if names else {}
    size = _RESOLUTION.findall(file.path)
    return key + (f"_{size[-1]}m" if size else ""), asset
