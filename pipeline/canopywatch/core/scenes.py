"""The one kind of record that every provider's items become."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import date, datetime
from enum import StrEnum

from canopywatch.core.crs import CrsKey
from canopywatch.core.grid import Bounds
from canopywatch.errors import ReadFailure

WINTER_GAP_DAYS = 120
"""How long after the start of a year's history its first usable scene may come."""


@dataclass(frozen=True)
class Asset:
    """One band of a file. A stored value v means (v + offset) × scale."""

    href: str
    """An absolute path or an unsigned URL."""
    epsg: int
    """0 for a CRS that has no code, which `wkt` then defines."""
    transform: tuple[float, float, float, float, float, float]
    shape: tuple[int, int]
    dtype: str
    scale: float = 1.0
    offset: float = 0.0
    nodata: float | None = None
    """A value that means no data besides 0, NaN and the file's own tag."""
    units: str = ""
    """The units of radar backscatter once it is scaled: power, amplitude or db."""
    index: int = 0
    """The band's number, from 1, in a file with several. It is 0 in a file with one."""
    wkt: str = ""
    mask: str = ""
    """The kind of a cloud mask that is not the sensor's usual one, as in `core.quality`."""
    file_bytes: int = 0
    """The size of a file that was found in a folder, which shows when it has been replaced."""
    version: str = field(default="", compare=False)
    """A digest of what the item says of a remote file's version. Only the cache goes by it."""

    @property
    def crs(self) -> CrsKey:
        return self.epsg or self.wkt

    @property
    def number(self) -> int:
        """The band's number as GDAL counts it."""
        return self.index or 1

    @property
    def resolution(self) -> float:
        return abs(self.transform[0])

    @property
    def bounds(self) -> Bounds:
        step_x, _, x, _, step_y, y = self.transform
        far_x, far_y = x + step_x * self.shape[1], y + step_y * self.shape[0]
        return min(x, far_x), min(y, far_y), max(x, far_x), max(y, far_y)


@dataclass(frozen=True)
class Scene:
    """One product: a tile, or a piece of one, from one pass of a satellite."""

    id: str
    sensor: str
    """One of sentinel-2, landsat, hls and radar."""
    pass_id: str
    """Shared by all tiles, pieces and reprocessings of one pass, whatever the provider."""
    time: datetime
    """Naive UTC. The start of the pass where the item tells it, so that providers agree."""
    assets: dict[str, Asset]
    """By band name, with the cloud mask, if it has one, under `signals.QUALITY`."""
    processing: str = ""
    """Sorts from the oldest processing to the newest."""
    tile: str = ""
    orbit: int | None = None
    cloud_percent: float | None = None
    sun_azimuth: float | None = None
    sun_elevation: float | None = None
    access: str = "plain"
    """The entry of `remote.ACCESS` that opens its files."""
    offset_in_doubt: bool = False
    """Whether only the pixels can tell if the assets' offset has been removed already."""
    source: int = 0
    """Which of the job's sources listed it."""
    revision: str = ""
    """Changes when a rerun finds the same item pointing at other files."""
    instrument: str = ""
    """Which of Landsat's or HLS's sets of bands it has, as in `core.platforms`."""
    offset_by_default: bool = False
    """Whether its item declares an offset of 0, which holds unless the pixels disprove it."""
    scaling_if_large: tuple[float, float, bool] | None = None
    """For floats without a declared scale: the scale, offset and `offset_in_doubt` that apply if
    the values prove too large for reflectance."""
    origin: str = ""
    """The kind of download, for a scene that was found in a folder."""

    @property
    def day(self) -> date:
        return self.time.date()

    @property
    def baseline(self) -> float | None:
        """The version of ESA's processor that made a Sentinel-2 scene, if it is known."""
        is_esa = self.sensor == "sentinel-2" and self.processing
        return float(self.processing.split()[0]) or None if is_esa else None


class SkipKind(StrEnum):
    """Why an item is left out. The values are stored in run.json."""

    CLOUD = "cloud"
    MONTH = "month"
    ORBIT = "orbit"
    SENSOR = "sensor"
    BANDS = "bands"
    MALFORMED = "malformed"
    UNREADABLE = "unreadable"
    PASSED_OVER = "passed over"

    def of(self, item_id: str, detail: str) -> "SkippedScene":
        """Return the record of an item that is left out for this kind of reason."""
        return SkippedScene(item_id, f"{self}: {detail}")


@dataclass(frozen=True)
class SkippedScene:
    """An item that is left out, with the two fields that run.json stores for it."""

    id: str
    reason: str
    """The kind and the detail, joined by a colon."""

    @staticmethod
    def unreadable(failure: ReadFailure) -> "SkippedScene":
        return SkipKind.UNREADABLE.of(failure.scene, f"asset {failure.band}: {failure.cause}")

    @property
    def kind(self) -> SkipKind:
        return SkipKind(self.reason.partition(": ")[0])

    @property
    def detail(self) -> str:
        return self.reason.partition(": ")[2]


@dataclass(frozen=True)
class Acquisition:
    """The scenes of one overflight, which make one observation. Earlier ones lie on top."""

    id: str
    time: datetime
    scenes: tuple[Scene, ...]
    lead: Scene
    """The top scene of the whole area, which gives the sun's angles in every block alike."""

    @property
    def day(self) -> date:
        return self.time.date()


def group_acquisitions(scenes: Iterable[Scene]) -> list[Acquisition]:
    """Return the passes in time order, newest processing on top, whatever the order of `scenes`."""
    members = defaultdict(list)
    for scene in sorted(scenes, key=lambda scene: (scene.source, scene.tile, scene.id)):
        members[scene.pass_id].append(scene)
    acquisitions = []
    for pass_id, group in members.items():
        pile = tuple(sorted(group, key=lambda scene: scene.processing, reverse=True))
        acquisitions.append(Acquisition(pass_id, min(scene.time for scene in pile), pile, pile[0]))
    return sorted(acquisitions, key=lambda one: (one.time, one.id))
