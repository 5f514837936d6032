"""STAC items that a user has found, kept in a form that can be compared and sent to workers."""

import hashlib
import json
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import urljoin

from canopywatch.errors import InputError, SourceError, redact
from canopywatch.job.searches import Search

GIVEN_ITEMS = "the given items"
"""What stands for the `catalog` of items that came from no search."""
MOST_ITEMS = 100_000

_FORMS = "Give a pystac-client search, an ItemCollection, or a list of items or dictionaries."


@dataclass(frozen=True, repr=False)
class Items:
    """A fixed set of items. Two sets are equal if they hold the same items, in whatever order."""

    digest: str
    count: int
    packed: bytes = field(compare=False)
    """The items as compressed JSON."""
    search: Search | None = field(default=None, compare=False)
    """The search that found the items, if one did."""

    @classmethod
    def of(cls, given: Any) -> Self:
        """Copy the items out of a search, which is run now, or out of any collection of them."""
        if isinstance(given, cls):
            return given
        search = Search.of(given) if hasattr(given, "pages_as_dicts") else None
        texts = set()
        for member in _found_by(given) if search else _members(given):
            texts.add(_as_text(member, given.url if search else None))
            if len(texts) > MOST_ITEMS:
                raise InputError(f"[source] items has over {MOST_ITEMS:,} items. Search for fewer.")
        if not texts:
            raise InputError(
                "[source] items is empty. Check the search's collection, dates and place "
                "(longitude comes first)."
            )
        content = f"[{','.join(sorted(texts))}]".encode()
        return cls(hashlib.sha256(content).hexdigest(), len(texts), zlib.compress(content), search)

    def as_dicts(self) -> list[dict[str, Any]]:
        return list(json.loads(zlib.decompress(self.packed)))

    def __repr__(self) -> str:
        return f"{self.count:,} STAC item{'s' * (self.count != 1)} ({self.digest[:12]})"


def _found_by(search: Any) -> Iterable[Any]:
    from pystac_client.exceptions import APIError  # slow to import, and workers never search

    try:
        yield from search.items_as_dicts()
    except APIError as error:
        raise SourceError(
            redact(f"The search of {search.url} failed: {error}. Check it, or try again later.")
        ) from None


def _members(given: Any) -> Iterable[Any]:
    if isinstance(given, Mapping):
        return given.get("features", [given])
    if hasattr(given, "assets"):
        return [given]
    if isinstance(given, str | bytes | Path) or not isinstance(given, Iterable):
        raise InputError(
            f"[source] items is a {type(given).__name__}. {_FORMS} A file, a URL or a provider's "
            "name goes under catalog."
        )
    return given


def _as_text(member: Any, search_url: str | None) -> str:
    """Return an item as JSON, with hrefs that hold wherever the item is later read."""
    # pystac would download the root catalogue to transform the links.
    item = member.to_dict(transform_hrefs=False) if hasattr(member, "get_self_href") else member
    if not isinstance(item, Mapping) or not {"id", "assets", "properties"} <= item.keys():
        raise InputError(
            f"[source] items holds a {type(member).__name__} that is no STAC item, which has an "
            f"id, properties and assets. {_FORMS}"
        )
    item = json.loads(json.dumps(dict(item), default=str))
    links = (link for link in item.get("links") or () if isinstance(link, dict))
    own = next((link.get("href") for link in links if link.get("rel") == "self"), None)
    base = own or search_url or ""
    for asset in item["assets"].values() if isinstance(item["assets"], dict) else ():
        href = asset.get("href") if isinstance(asset, dict) else None
        if isinstance(href, str) and not ("://" in href or Path(href).is_absolute()):
            asset["href"] = _absolute(href, base)
    return json.dumps(item, sort_keys=True, separators=(",", ":"))


def _absolute(href: str, base: str) -> str:
    scheme, is_url, rest = base.partition("://")
    if is_url:
        # urljoin does not know schemes such as s3.
        return scheme + urljoin(f"http://{rest}", href).removeprefix("http")
    return str((Path(base).parent / href).resolve())
