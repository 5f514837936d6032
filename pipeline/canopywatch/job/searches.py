"""What a user's pystac-client search asks for, and whether a job's own keys can ask the same."""

import json
from dataclasses import dataclass
from datetime import date
from typing import Any, Self

import numpy as np
import shapely
from pyproj import CRS

from canopywatch.core.geometry import LONLAT, parts_of, reproject
from canopywatch.io.vectors import Features, parse_wkt, read_features
from canopywatch.job.area import Area

_CLOUD = "eo:cloud_cover"
_TILE_PROPERTIES = ("s2:mgrs_tile", "grid:code")
_OPERATORS = {"<": "lt", "<=": "lte", "=": "eq"}
_UNDERSTOOD = {
    "limit",
    "sortby",
    "collections",
    "datetime",
    "bbox",
    "intersects",
    "query",
    "filter",
    "filter-lang",
}
_PLAIN_HEADERS = {"user-agent", "accept", "accept-encoding", "connection"}
_MARGIN_DEGREES = 1e-4
"""A search's box may fall short of the area by this much, since reprojected edges curve."""


@dataclass(frozen=True)
class Search:
    """The conditions of a search. None stands for no condition."""

    catalog: str
    collections: tuple[str, ...]
    first: date | None
    last: date | None
    place: shapely.Geometry | None
    max_cloud: float | None
    tile: str | None
    others: tuple[str, ...]
    """The names of what else the search uses, for which a job has no key."""

    @classmethod
    def of(cls, search: Any) -> Self:
        """Describe a `pystac_client.ItemSearch` without running it."""
        given = dict(search.get_parameters())
        if search.method == "GET":
            given = _from_query_string(given)
        others = [*sorted(given.keys() - _UNDERSTOOD), *_private_conditions(search)]
        clouds, tile = [], None
        for name, operator, value in _comparisons(given):
            if name == _CLOUD and operator in ("lt", "lte") and isinstance(value, int | float):
                # max_cloud includes its limit.
                clouds.append(min(max(round(value - 1e-9 * (operator == "lt"), 9), 0), 100))
            elif name in _TILE_PROPERTIES and operator == "eq" and tile is None:
                tile = str(value).removeprefix("MGRS-").zfill(5)
            else:
                others.append(f"a filter on {name}")
        ends = str(given.get("datetime", "..")).split("/")
        first, last = (
            date.fromisoformat(end[:10]) if end.strip(".") else None for end in (ends[0], ends[-1])
        )
        root = search.client.get_self_href() if search.client else None
        return cls(
            (root or search.url.removesuffix("/search")).rstrip("/"),
            tuple(given.get("collections", ())),
            first,
            last,
            _place(given),
            min(clouds, default=None),
            tile,
            tuple(others),
        )

    def source_keys(self) -> dict[str, Any]:
        """Return the keys of [source] that the search implies."""
        keys = {"collection": self.collections or None, "max_cloud": self.max_cloud}
        return {key: value for key, value in keys.items() if value is not None}

    def difference(self, area: Area, first: date, end: date | None, max_cloud: float) -> str | None:
        """Say why a job's own search of the catalogue would find other scenes, or return None.

        A job without an `end` is meant to find the scenes that come after the search's last day.
        """
        if self.others:
            return f"a job file cannot hold the search's use of {' and '.join(self.others)}"
        if not self.collections:
            return "the search names no collection"
        if (self.first and self.first > first) or (self.last and end and self.last < end):
            return "the search covers only a part of the job's period"
        if self.max_cloud is not None and self.max_cloud < max_cloud:
            return "the search allows less cloud than max_cloud"
        if self.tile not in (None, area.tile) or (self.place and not _covers(self.place, area)):
            return "the search may cover only a part of the job's area"
        return None


def _from_query_string(given: dict[str, Any]) -> dict[str, Any]:
    """Return the parameters of a GET request in the form that they have in a POST request."""
    lists = {key: given[key].split(",") for key in ("collections", "bbox") if key in given}
    is_json = ("intersects", "query", *(["filter"] * (given.get("filter-lang") == "cql2-json")))
    return given | lists | {key: json.loads(given[key]) for key in is_json if key in given}


def _private_conditions(search: Any) -> list[str]:
    """Name what a search uses besides its parameters. pystac-client has no public view of it."""
    io = search._stac_io
    session = io.session
    has_login = (
        session.auth
        or session.params
        or io._req_modifier
        or {name.lower() for name in session.headers} - _PLAIN_HEADERS
    )
    # A run signs Planetary Computer's files by itself.
    only_signs = getattr(search.modifier, "__module__", "").startswith("planetary_computer")
    used = {
        "max_items": search._max_items,
        "headers or a login": has_login,
        "a modifier": search.modifier and not only_signs,
    }
    return [name for name, is_used in used.items() if is_used]


def _comparisons(given: dict[str, Any]) -> list[tuple[str, str, Any]]:
    """Return the property, operator and value of each condition under "query" and "filter"."""
    found = [
        (name, operator, value)
        for name, conditions in given.get("query", {}).items()
        for operator, value in conditions.items()
    ]
    pending = [given["filter"]] if "filter" in given else []
    while pending:
        match pending.pop():
            case {"op": "and", "args": list(conditions)}:
                pending += conditions
            case {"op": str(operator), "args": [{"property": str(name)}, value]}:
                found.append((name, _OPERATORS.get(operator, operator), value))
            case _:
                found.append(("other properties", "", None))
    return found


def _place(given: dict[str, Any]) -> shapely.Geometry | None:
    if "intersects" in given:
        shape = given["intersects"]
        return shapely.from_geojson(json.dumps(shape))
    if "bbox" not in given:
        return None
    edges = [float(edge) for edge in given["bbox"]]
    (west, south), (east, north) = edges[:2], edges[len(edges) // 2 :][:2]
    if west <= east:
        return shapely.box(west, south, east, north)
    return shapely.box(west, south, 180, north) | shapely.box(-180, south, east, north)


def _covers(place: shapely.Geometry, area: Area) -> bool:
    """Tell whether `place`, in degrees, is known to cover the area. For a tile it is not known."""
    if area.bbox:
        features = Features(np.array([shapely.box(*area.bbox)]), {}, None)
    elif area.wkt:
        features = parse_wkt(area.wkt, name="[area] wkt")
    elif area.file:
        features = read_features(area.file, layer=area.layer)
    else:
        return False
    polygons = reproject(
        parts_of(features.geometries), features.crs or CRS(area.crs or LONLAT), LONLAT
    )
    return bool(shapely.covers(place.buffer(_MARGIN_DEGREES), polygons).all())
