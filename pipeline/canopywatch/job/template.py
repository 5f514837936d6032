"""The commented job file that a new project starts from."""

import os
import re
from datetime import date
from pathlib import Path
from typing import Any

from canopywatch.core.dates import today
from canopywatch.errors import InputError, OutputError
from canopywatch.job.area import WORLDCOVER
from canopywatch.job.job import Job
from canopywatch.job.syntax import parse_toml
from canopywatch.job.values import relative_to

_TEMPLATE = """\
# A canopywatch job. Try it with `canopywatch check`, then start it with `canopywatch run`.
# Paths are relative to this file. Remove the # before a key to set it.

# output = "out"  # a folder or an s3:// URL

[area]
# One of bbox, file, tile and wkt gives the outline.
# bbox = [15.70, 47.20, 15.85, 47.30]  # west, south, east, north
# file = "district.gpkg"  # or GeoJSON, Shapefile (zipped too), KML
# layer = "districts"  # if the file has several
# tile = "33TWN"  # a whole Sentinel-2 tile
# wkt = "POLYGON ((15.7 47.2, 15.8 47.2, 15.8 47.3, 15.7 47.2))"
# crs = "EPSG:32633"  # of bbox, wkt and the maps; default: degrees in, the scenes' CRS out
# resolution = 10  # metres; default: the finest band's

# Without a forest mask, harvested fields raise alerts too.
# forest_mask = "forest.tif"  # a raster or polygons in any CRS, or "esa-worldcover"
# forest_classes = [10]  # the raster's values that mean forest, or:
# forest_min = 30  # the least value that does, such as a tree cover in percent

[source]
# catalog = "earth-search"  # or planetary-computer, cdse, a STAC URL or file
# collection = "sentinel-2-l2a"
# max_cloud = 90  # percent of a scene
# months = [5, 6, 7, 8, 9]  # default: all
# mask_buffer_m = 60  # also mask this far around clouds
# dem = "dem.tif"  # turns on terrain correction
# on_unreadable = "skip-broken"  # go on without missing or damaged scenes; or "stop", "skip"

[period]
# history_start = 2017-01-01  # a year of undisturbed forest at least; two or three are best
# monitor_start = 2019-01-01
# end = 2019-12-31  # inclusive; default: today

[detector]
# rule = "weighted"  # the default; name it if you set cap or drift
# preset = "puhm2020"  # the published method, exactly
# signals = ["B04", "B11", "NDMI"]  # bands, known indices, or your own from the next line
# indices.NDRE = { formula = "(B8A - B05) / (B8A + B05)", direction = "falls" }

[products]
# min_patch_ha = 0.1  # smaller changes are marked as below the mapping unit
# report = true
# title = "Styria"  # names the area in pages and messages
# stands = "stands.gpkg"  # polygons; adds hectares by stand, and names the stands in alerts
# stand_id = "name"  # the field that names a stand
# stand_group = "district"  # the field by which to add stands up

[notify]
# urls_env = "FOREST_NOTIFY"  # the environment variable that holds the Apprise addresses

[compute]
# workers = 4  # default: as many as the machine carries
# scheduler = "tcp://scheduler:8786"  # a running Dask cluster
"""
_SETTING = re.compile(r"^# (?P<key>\w+) = .*?(?P<comment>  # .*)?$", re.MULTILINE)


def write_template(path: str | Path, **given: Any) -> Path:
    """Write a valid job file with the `given` keys set, and return its path.

    `path` may be a folder, for job.toml. An existing file is never replaced. None counts as not
    given. A `Path` starts at the working folder, but text is written as it is.
    """
    path = Path(path).expanduser()
    path = path / "job.toml" if path.is_dir() or not (path.suffix or path.exists()) else path
    folder = path.absolute().parent
    text = _fill({key: _from(folder, value) for key, value in given.items() if value is not None})
    with relative_to(folder):
        Job(**parse_toml(text))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        if os.path.lexists(path):
            raise InputError(f"{path} exists already. Edit it, or give another name.") from error
        raise OutputError(
            f"Cannot write {path}: {error.strerror}. Choose another folder."
        ) from error
    return path


def _from(folder: Path, value: Any) -> Any:
    """Spell a `Path` as the job file in `folder` needs it. Other values stay as they are."""
    if not isinstance(value, Path):
        return value
    if not value.is_absolute():
        value = Path(os.path.relpath(value, folder.resolve()))
    return value.as_posix()


def _fill(given: dict[str, Any]) -> str:
    keys = [setting["key"] for setting in _SETTING.finditer(_TEMPLATE)]
    if unknown := sorted(given.keys() - set(keys)):
        raise InputError(f"The template has no key {unknown[0]!r}. Known: {', '.join(keys)}.")
    values = _defaults(given) | given

    def set_line(setting: re.Match[str]) -> str:
        key = setting["key"]
        if key not in values:
            return setting[0]
        return f"{key} = {_toml(values[key])}{setting['comment'] or ''}"

    return _SETTING.sub(set_line, _TEMPLATE)


def _defaults(given: dict[str, Any]) -> dict[str, Any]:
    """Return values for the keys that a job needs: three years of history, then monitoring."""
    last_year = min(_year(given.get("end")) or 9999, today().year - 1)
    first_year = _year(given.get("history_start")) or 0
    year = _year(given.get("monitor_start")) or max(last_year, first_year + 2)
    defaults: dict[str, Any] = {
        "output": "out",
        "forest_mask": WORLDCOVER,
        "catalog": "earth-search",
        "history_start": date(year - 3, 1, 1),
        "monitor_start": date(year, 1, 1),
    }
    if not given.keys() & {"file", "tile", "wkt"}:
        defaults["bbox"] = [15.70, 47.20, 15.85, 47.30]
    return defaults


def _year(day: Any) -> int | None:
    digits = re.match(r"(19|20)\d\d", str(day))
    return int(digits[0]) if digits else None


def _toml(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(_toml(member) for member in value)}]"
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, int | float):
        return str(value).lower()
    # Only the escapes that `parse_toml` honours, so that the value comes back as it was given.
    escaped = re.sub(r'["\\]', r"\\\g<0>", str(value))
    return '"' + re.sub(r"[\0-\x1f\x7f]", lambda char: f"\\u{ord(char[0]):04x}", escaped) + '"'
