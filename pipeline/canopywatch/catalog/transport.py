"""Sending pystac-client's requests with retries, pauses and pages that the server accepts."""

import json
import time
from collections.abc import Iterator
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from pystac_client.stac_api_io import StacApiIO

from canopywatch.catalog.documents import Documents, Json, resolve
from canopywatch.catalog.providers import provider_at
from canopywatch.display import get_logger
from canopywatch.errors import SourceError, redact
from canopywatch.io.remote import UnreadableFileError

logger = get_logger(__name__)

_SMALLEST_PAGE = 5
_TOO_LARGE_STATUSES = (400, 413, 422, 500, 502, 504)
"""The statuses with which servers refuse a page that is too large."""


class RetryingApiIO(StacApiIO):
    """The requests to the API at `url`, one search at a time.

    A failed page is repeated by itself, so a search resumes where it broke off. pystac-client's
    own requests are not used, because they quote tokens in logs and errors.
    """

    def __init__(self, documents: Documents, url: str) -> None:
        super().__init__(max_retries=None)
        self._documents, self._url = documents, url
        provider = provider_at(url)
        self._throttling = provider.throttling_statuses if provider else ()
        self._interval_s = provider.request_interval_s if provider else 0.0
        self._last_request, self._last_url = -self._interval_s, url
        self._members, self._limit = "features", 0
        self.largest_page: int | None = None
        """The page size that the server accepted after it had refused a larger one."""

    def get_pages(
        self, url: str, method: str | None = None, parameters: Json | None = None
    ) -> Iterator[Json]:
        """Yield the pages of a search, or of the collections, and refuse links that circle."""
        self._members = "features" if parameters else "collections"
        self._limit = (parameters or {}).get("limit", 0)
        seen: set[int] = set()
        for page in super().get_pages(url, method, parameters):
            if (ids := hash(tuple(member.get("id") for member in page[self._members]))) in seen:
                raise SourceError(
                    f"{redact(self._url)} sends the same page again. Try again later."
                )
            seen.add(ids)
            yield page

    def read_json(self, source: Any, *args: Any, **kwargs: Any) -> Json:
        """Return one page, with its next link spelt as pystac-client needs it."""
        page: Json = json.loads(self.read_text(source, *args, **kwargs))
        # pystac-client would take an error that comes with status 200 for the last page.
        if not isinstance(page.get(self._members), list):
            raise KeyError(self._members)
        if self._members == "features":
            # A server that has just answered has not begun to need a login: its 403 is a quota.
            self._throttling = (*{403, *self._throttling},)
        page["links"] = [link for link in page.get("links") or () if link.get("rel") == "next"]
        for link in page["links"]:
            link["href"] = resolve(link["href"], self._last_url)
            link["method"], link["body"] = link.get("method", "GET").upper(), link.get("body") or {}
        return page

    def request(
        self,
        href: str,
        method: str | None = None,
        headers: dict[str, str] | None = None,
        parameters: Json | None = None,
    ) -> str:
        """Return the answer to one request, which is repeated as the retry policy allows."""
        self._last_url = href
        body = (parameters or {}) if method == "POST" else None
        if body is None and parameters:
            href += ("&" if "?" in href else "?") + urlencode(parameters)
        return self._documents.retrying(
            lambda: self._shrink_until_accepted(href, body, headers), throttling=self._throttling
        )

    def _shrink_until_accepted(
        self, url: str, body: Json | None, headers: dict[str, str] | None
    ) -> str:
        """Halve a page that is refused twice. If even the smallest fails, size is not the cause."""
        named = str((body or dict(parse_qsl(urlsplit(url).query))).get("limit"))
        asked = int(named) if named.isdecimal() else 0
        # A next link may ask again for the size that was refused.
        limit, refusals = min(asked, self._limit or asked), 0
        while True:
            time.sleep(max(0.0, self._last_request + self._interval_s - time.monotonic()))
            self._last_request = time.monotonic()
            request = (url, body) if limit == asked else _with_limit(url, body, limit)
            try:
                text = self._documents.send(*request, headers)
            except UnreadableFileError as error:
                if error.status not in _TOO_LARGE_STATUSES or limit // 2 < _SMALLEST_PAGE:
                    raise
                refusals += 1
                limit = limit // 2 if refusals > 1 else limit
                continue
            if refusals > 1:
                logger.info("%s takes only pages of %d items.", redact(self._url), limit)
                self.largest_page = self._limit = limit
            return text


def _with_limit(url: str, body: Json | None, limit: int) -> tuple[str, Json | None]:
    """Return the URL and the body of the same request for a page of `limit` items."""
    if body:
        return url, body | {"limit": limit}
    parts = urlsplit(url)
    query = [(key, limit if key == "limit" else value) for key, value in parse_qsl(parts.query)]
    return parts._replace(query=urlencode(query)).geturl(), body
