"""Stands for the job of `watching.two_cuts`, with names that programs might take for code."""

import json

import pandas as pd
import pyogrio
import shapely

import canopywatch as cw

FORMULA, MARKUP = '=HYPERLINK("x")', "<img src=x onerror=alert(1)> & Söhne"
SECRET = "hunter2token"
PRODUCTS = {"min_patch_ha": 0, "report": False, "stand_id": "name", "stand_group": "district"}
STANDS = {
    FORMULA: ("North", (0, 0, 16, 22)),
    MARKUP: ("North", (16, 0, 32, 22)),
    "007": ("Süd", (0, 22, 32, 32)),
}
"""By name: the group, and the first column and row and those past the last."""


def write_stands(path):
    features = []
    for age, (name, (group, (left, top, right, bottom))) in enumerate(STANDS.items()):
        box = shapely.box(
            500_000 + 10 * left, 5_200_000 - 10 * bottom, 500_000 + 10 * right, 5_200_000 - 10 * top
        )
        properties = {"name": name, "district": group, "age": 40 + age}
        features.append(
            {"type": "Feature", "properties": properties, "geometry": box.__geo_interface__}
        )
    crs = {"type": "name", "properties": {"name": "EPSG:32633"}}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))


def layer_table(path):
    meta, _, _, columns = pyogrio.raw.read(path, read_geometry=False)
    return pd.DataFrame(dict(zip(meta["fields"], columns, strict=True)))


def mark(watch, path, patch_id=1, **cells):
    """Export the alerts, fill in one row as a forester would, and return the file."""

    table = pd.read_csv(cw.alerts(watch.output, since=0).write(path), dtype=str)
    for name, text in cells.items():
        table.loc[table["patch_id"] == str(patch_id), name] = text
    table.to_csv(path, index=False)
    return path
