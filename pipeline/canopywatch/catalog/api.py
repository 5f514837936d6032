"""Searching a STAC API with pystac-client, and asking it for no more than is needed."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from typing import Any

import shapely
from pystac_client import Client, ConformanceClasses, ItemSearch

from canopywatch.catalog.documents import Documents, Json, resolve
from canopywatch.catalog.fields import MALFORMED, time_of
from canopywatch.catalog.transport import RetryingApiIO
from canopywatch.display import get_logger
from canopywatch.errors import InputError, SourceError, redact

logger = get_logger(__name__)

MAX_ITEMS = 1_000_000
PAGE_SIZE = 100
"""The number of items asked for at once. Earth Search fails on much larger pages."""

_TRIAL_PAGE = 20
_CATALOG = {"type": "Catalog", "id": "api", "description": "", "stac_version": "1.0.0"}
"""The fields that pystac requires of a landing page. Small servers omit them, and none is used."""
_TILE_PROPERTIES = {"s2:mgrs_tile": "", "grid:code": "MGRS-"}
"""The properties that name a Sentinel-2 tile, each with the prefix of its values."""
# An item's time may be well after the start of its overflight, which is what dates a scene.
_OVERFLIGHT = timedelta(hours=1)

Days = tuple[date, date]
"""The first and the last day of a period, both included."""


@dataclass(frozen=True)
class Narrowing:
    """What a search asks of an API besides a place and a period."""

    collection: str
    parameters: Json = field(default_factory=dict)
    """A tile filter and a choice of fields, as far as the API was seen to apply them correctly."""


class StacApi:
    """The API whose landing page `landing` was read from `url`."""

    def __init__(self, documents: Documents, url: str, landing: Json) -> None:
        # Other links are withheld, because pystac would download the root that they name.
        links = [
            link | {"href": resolve(link["href"], url)}
            for link in landing.get("links", ())
            if link.get("rel") in ("search", "data") and link.get("href")
        ]
        classes = [str(name) for name in landing.get("conformsTo") or ()]
        self._client = Client.from_dict(_CATALOG | {"conformsTo": classes, "links": links}, url)
        if not (searches := self._client.get_links("search")):
            raise InputError(f"{redact(url)} offers no item search. Give its /items URL instead.")
        posts = [link for link in searches if link.extra_fields.get("method") == "POST"]
        self.url, self.search_url = url, str((posts or searches)[0].target)
        self._method = "POST" if posts else "GET"
        self._io = RetryingApiIO(documents, url)

    def collections(self) -> list[str]:
        """Return the ids of the API's collections, or nothing if it does not list them."""
        return sorted(
            collection["id"]
            for link in self._client.get_links("data")[:1]
            for page in self._io.get_pages(str(link.target))
            for collection in page["collections"]
        )

    def search(self, narrowing: Narrowing, box: list[float], days: Days | None) -> Iterator[Json]:
        """Yield the items that touch `box`, in degrees, within `days`.

        Cloud cover is not part of the request, since run.json lists the scenes left out for it.
        """
        count = matched = 0
        for page in self._pages(narrowing, box, days, self._io.largest_page or PAGE_SIZE):
            matched = page.get("numberMatched") or 0
            check_item_count(matched, self.search_url)
            count += len(page["features"])
            yield from page["features"]
        # Some servers only estimate the number, so this cannot be an error.
        if count < matched:
            logger.warning(
                "%s announced %d items but sent %d, so scenes may be missing.",
                redact(self.url),
                matched,
                count,
            )

    def narrow(
        self,
        collection: str,
        box: list[float],
        days: Days,
        *,
        tile: str | None,
        needed_assets: Callable[[Json], Collection[str]],
    ) -> Narrowing:
        """Find out how to ask only for `tile`, and only for the `needed_assets` of each item.

        Servers declare extensions that they apply wrongly, and old items may lack a property. So
        an extension is used only if it returns, intact, a sample from each end of the period.
        """
        plain = Narrowing(collection)
        languages = self._filter_languages() if tile else []
        has_fields = self._client.conforms_to(ConformanceClasses.FIELDS)
        if self._method != "POST" or not (languages or has_fields):
            return plain
        quarter = (days[1] - days[0]) / 4
        ends = (days[0], days[0] + quarter), (days[1] - quarter, days[1])
        samples = [item for end in ends for item in self._sample(plain, box, end)]
        parameters: Json = {}
        if samples and has_fields:
            parameters |= self._choice_of_fields(collection, samples, needed_assets)
        if samples and tile:
            parameters |= self._tile_filter(collection, samples, tile, languages)
        return Narrowing(collection, parameters)

    def _choice_of_fields(
        self, collection: str, samples: list[Json], needed: Callable[[Json], Collection[str]]
    ) -> Json:
        """Name the assets to leave out. Naming those to include would lose what samples lack."""
        wanted = {key for item in samples for key in needed(item)}
        unused = {key for item in samples for key in item["assets"] if "." not in key} - wanted
        choice = {"fields": {"exclude": [f"assets.{key}" for key in sorted(unused)]}}
        narrowing = Narrowing(collection, choice)
        works = wanted and unused and all(self._returns(narrowing, i, wanted) for i in samples)
        return choice if works else {}

    def _tile_filter(
        self, collection: str, samples: list[Json], tile: str, languages: list[str]
    ) -> Json:
        for name, prefix in _TILE_PROPERTIES.items():
            values = [item["properties"].get(name) for item in samples]
            if not all(isinstance(value, str) and value.startswith(prefix) for value in values):
                continue
            # Catalogues write the zones 1 to 9 with or without a leading zero.
            spellings = sorted({prefix + tile, prefix + tile.lstrip("0")})
            for language in languages:
                trials = (_equals(language, name, [value] * len(spellings)) for value in values)
                if all(
                    self._returns(Narrowing(collection, trial), item, item["assets"])
                    for trial, item in zip(trials, samples, strict=True)
                ):
                    return _equals(language, name, spellings)
        return {}

    def _sample(self, narrowing: Narrowing, box: list[float], days: Days) -> list[Json]:
        items = self._first_page(narrowing, box, days, 1)
        return [item for item in items[:1] if item.keys() >= {"properties", "assets"}]

    def _returns(self, narrowing: Narrowing, item: Json, assets: Collection[str]) -> bool:
        """Tell whether a search with `narrowing` finds `item`, with these assets and unchanged."""
        try:
            day = time_of(item["properties"]).date()
            narrowing = replace(narrowing, parameters=narrowing.parameters | {"ids": [item["id"]]})
            box = list(shapely.geometry.shape(item["geometry"]).bounds)
            found = self._first_page(narrowing, box, (day, day), _TRIAL_PAGE)
        except (SourceError, shapely.errors.ShapelyError, *MALFORMED):
            return False

        def essentials(item: Json) -> list[Any]:
            parts = (item.get(key) for key in ("id", "collection", "geometry", "properties"))
            return [*parts, *((item.get("assets") or {}).get(key) for key in sorted(assets))]

        return essentials(item) in map(essentials, found)

    def _filter_languages(self) -> list[str]:
        """Return those of the extensions "query" and "filter" that the API offers in JSON."""
        has_json = any("cql2-json" in name for name in self._client.get_conforms_to())
        return list(
            filter(self._client.conforms_to, ["query", "filter"] if has_json else ["query"])
        )

    def _first_page(
        self, narrowing: Narrowing, box: list[float], days: Days, limit: int
    ) -> list[Json]:
        page = next(self._pages(narrowing, box, days, limit), None)
        return list(page["features"]) if page else []

    def _pages(
        self, narrowing: Narrowing, box: list[float], days: Days | None, limit: int
    ) -> Iterator[Json]:
        options = {name.replace("-", "_"): value for name, value in narrowing.parameters.items()}
        if days:
            end = datetime.combine(days[1], datetime.max.time()) + _OVERFLIGHT
            options["datetime"] = f"{days[0]}T00:00:00Z/{end:%Y-%m-%dT%H:%M:%S}Z"
        # Client.search refuses an API that has a search link but does not declare item search.
        return ItemSearch(
            self.search_url,
            method=self._method,
            stac_io=self._io,
            collections=[narrowing.collection],
            bbox=box,
            limit=limit,
            **options,
        ).pages_as_dicts()


def _equals(language: str, name: str, values: list[str]) -> Json:
    """Return the search parameters that choose the items whose property has one of `values`."""
    is_single = len(values) == 1
    if language == "query":
        return {"query": {name: {"eq": values[0]} if is_single else {"in": values}}}
    arguments = [{"property": name}, values[0] if is_single else values]
    condition = {"op": "=" if is_single else "in", "args": arguments}
    return {"filter-lang": "cql2-json", "filter": condition}


def check_item_count(count: int, location: str) -> None:
    """Refuse a listing that is too long to go through."""
    if count > MAX_ITEMS:
        raise InputError(
            f"{redact(location)} lists over {MAX_ITEMS:,} items for this job, which is the limit. "
            "Split the area into several jobs, or shorten the period."
        )
