"""Listing the items of an API, a static catalogue or a file of items, as dictionaries."""

import difflib
import json
from collections.abc import Callable, Collection, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import shapely

from canopywatch.catalog.api import Days, Narrowing, StacApi, check_item_count
from canopywatch.catalog.documents import Documents, Json, links_of, resolve, stream_features
from canopywatch.display import get_logger
from canopywatch.errors import InputError, SourceError, redact
from canopywatch.io.remote import ACCESS, RetryPolicy
from canopywatch.io.remote.access import is_remote

logger = get_logger(__name__)

ENTRY_FILES = ("catalog.json", "collection.json", "items.json")
_USUAL_COLLECTION = "sentinel-2-l2a"
_DOCUMENTS_AHEAD = 100

Listed = tuple[Any, str]
"""An item as it came, and the location from which its relative hrefs start."""


@dataclass(frozen=True)
class Query:
    """What to list. An API is asked for all of it, whereas files are only chosen by collection."""

    collection: str | None
    lonlat: shapely.Geometry
    periods: tuple[Days, ...] = ()
    """Empty for any time."""
    tile: str | None = None
    needed_assets: Callable[[Json], Collection[str]] | None = None
    """Returns the keys of those assets of an item that may be read. None asks for whole items."""
    narrowing: Narrowing | None = None
    """The result of an earlier listing, which spares this one from trying the API out."""
    is_guess: bool = False
    """Whether to search an API only if it lists the collection. Some refuse an unknown one."""


class UnknownCollectionError(InputError):
    """A catalogue has no collection of the name that was asked for."""


class Listing:
    """Iterates over every item that may match `query`. Some may come twice."""

    def __init__(self, location: str, query: Query, policy: RetryPolicy) -> None:
        self._location, self._query, self._documents = location, query, Documents(policy)
        self._visited: set[str] = set()
        self.count = 0
        """The number of items listed so far."""
        self.narrowing: Narrowing | None = None
        """How the catalogue was searched, if it has proved to be an API."""

    def __iter__(self) -> Iterator[Listed]:
        wanted, others, matched = self._query.collection, set(), False
        for item, base in self._start(_entry_file(self._location)):
            self.count += 1
            check_item_count(self.count, self._location)
            named = item.get("collection") if isinstance(item, dict) else None
            if wanted and named and named != wanted:
                others.add(str(named))
            else:
                matched = True
                yield item, base
        if others and not matched:
            raise _unknown_collection(self._location, wanted, sorted(others))

    def _start(self, location: str) -> Iterator[Listed]:
        top = yield from self._read(location)
        if top.get("type") not in ("Feature", "FeatureCollection") and "links" not in top:
            raise InputError(
                f"{redact(location)} is JSON, but not a STAC API, catalogue or item collection. "
                "Check catalog."
            )
        is_http = location.startswith("http")
        if is_http and links_of(top, "search"):
            yield from self._search(location, top, self._query.collection)
        elif is_http and links_of(top, "items") and (roots := links_of(top, "root")):
            root = resolve(roots[0], location)
            landing = json.loads(self._documents.text(root))
            yield from self._search(root, landing, self._query.collection or top["id"])
        else:
            yield from self._descend(location, top)

    def _read(self, location: str, text: str | None = None) -> Generator[Listed, None, Json]:
        """Yield the items in one document, and return the rest of it."""
        self._visited.add(location)
        features = stream_features(text or self._documents.text(location), location)
        while True:
            try:
                yield next(features), location
            except StopIteration as end:
                return dict(end.value)

    def _descend(self, location: str, document: Json) -> Iterator[Listed]:
        """Yield the items of all documents that a static catalogue links to."""
        if links_of(document, "next") and not is_remote(location):
            logger.warning("%s is one page of a longer search, so scenes may be missing.", location)
        relations = ("item", "child", "next") if is_remote(location) else ("item", "child")
        hrefs = (href for relation in relations for href in links_of(document, relation))
        linked = list(dict.fromkeys(resolve(href, location) for href in hrefs))
        check_item_count(len(linked), location)
        for member, text in self._texts([href for href in linked if href not in self._visited]):
            inner = yield from self._read(member, text)
            if inner.get("type") != "Feature":
                yield from self._descend(member, inner)

    def _texts(self, locations: list[str]) -> Iterator[tuple[str, str]]:
        """Yield each location with its text. Remote ones are fetched concurrently, in batches."""
        with ThreadPoolExecutor(ACCESS["plain"].connections) as pool:
            for start in range(0, len(locations), _DOCUMENTS_AHEAD):
                batch = locations[start : start + _DOCUMENTS_AHEAD]
                each = pool.map if is_remote(batch[0]) else map
                yield from zip(batch, each(self._documents.text, batch), strict=True)

    def _search(self, url: str, landing: Json, collection: str | None) -> Iterator[Listed]:
        api, known = StacApi(self._documents, url, landing), []
        try:
            if self._query.narrowing:
                yield from self._search_with(api, self._query.narrowing)
                return
            if self._query.is_guess and collection not in (offered := api.collections()):
                raise _unknown_collection(url, collection, offered)
            collection = collection or _default_collection(api)
            narrowing = self._narrow(api, collection)
            yield from self._search_with(api, narrowing)
            if not self.count and narrowing.parameters:
                yield from self._search_with(api, Narrowing(collection))
            if not self.count:
                known = api.collections()
        except (json.JSONDecodeError, AttributeError, KeyError) as error:
            raise SourceError(
                f"{redact(url)} sent an answer that is not STAC ({error}). Try again later."
            ) from None
        if known and collection not in known:
            raise _unknown_collection(url, collection, known)

    def _narrow(self, api: StacApi, collection: str) -> Narrowing:
        query = self._query
        if not (query.needed_assets and query.periods):
            return Narrowing(collection)
        box, days = _boxes(query.lonlat)[0], (query.periods[0][0], query.periods[-1][1])
        return api.narrow(collection, box, days, tile=query.tile, needed_assets=query.needed_assets)

    def _search_with(self, api: StacApi, narrowing: Narrowing) -> Iterator[Listed]:
        self.narrowing = narrowing
        for days in self._query.periods or (None,):
            for box in _boxes(self._query.lonlat):
                for item in api.search(narrowing, box, days):
                    yield item, api.search_url


def _default_collection(api: StacApi) -> str:
    """Return the API's only collection, or else the usual one of Sentinel-2."""
    known = api.collections()
    if len(known) == 1 or _USUAL_COLLECTION in known:
        return known[0] if len(known) == 1 else _USUAL_COLLECTION
    raise InputError(
        f"Set collection to choose among those of {redact(api.url)}: {_first_names(known)}."
    )


def _entry_file(location: str) -> str:
    files = () if is_remote(location) else (Path(location) / name for name in ENTRY_FILES)
    return str(next((file for file in files if file.is_file()), location))


def _boxes(lonlat: shapely.Geometry) -> list[list[float]]:
    """Return the area's box, split at the antimeridian since servers misread a box across it."""
    west, _, east, _ = lonlat.bounds
    if east - west <= 180:
        return [list(lonlat.bounds)]
    halves = (lonlat & shapely.box(edge, -90, edge + 180, 90) for edge in (0, -180))
    return [list(half.bounds) for half in halves if not half.is_empty]


def _unknown_collection(location: str, collection: str | None, known: list[str]) -> InputError:
    close = difflib.get_close_matches(collection or "", known, n=1)
    hint = f"Did you mean {close[0]}? " if close else ""
    return UnknownCollectionError(
        f'{redact(location)} has no collection "{collection}". {hint}It has: {_first_names(known)}.'
    )


def _first_names(names: list[str]) -> str:
    return ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")
