"""An API's pages, through pystac-client.

Import it late: beside Jupyter, the schema checker that it loads takes seconds to start.
"""

import json
from collections.abc import Iterator
from typing import Any

from pystac_client import ItemSearch
from pystac_client.stac_api_io import StacApiIO

from canopywatch.catalog.documents import Documents, Json


class Pages(StacApiIO):
    """pystac-client's reader, with retries that also cover POST and bodies that break off."""

    def __init__(self, documents: Documents) -> None:
        super().__init__(max_retries=None)
        self._documents = documents

    def search(self, url: str, **query: Any) -> Iterator[Json]:
        return ItemSearch(url, stac_io=self, **query).pages_as_dicts()

    def request(self, *arguments: Any, **options: Any) -> str:
        return self._documents.request(*arguments, **options)

    def json_loads(self, txt: str, *args: Any, **kwargs: Any) -> Json:
        """A page of results. pystac-client would take any other answer for the last page."""
        page = json.loads(txt)
        if not isinstance(page.get("features", page.get("collections")), list):
            raise KeyError("features")
        return dict(page)
