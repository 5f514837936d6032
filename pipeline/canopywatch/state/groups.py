"""Zarr groups, written as one file so that they appear whole."""

import json
from typing import Any

from canopywatch.storage import Folder

GROUP_FILE = "zarr.json"


def write_group(folder: Folder, attributes: dict[str, Any] | None = None) -> None:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes or {}}
    folder.write(GROUP_FILE, json.dumps(group).encode())


def read_group(folder: Folder) -> dict[str, Any]:
    """The group's attributes."""
    return dict(json.loads(folder.read(GROUP_FILE))["attributes"])
