"""map.html: a zoomable map in one file, with Leaflet, the data and the pictures inside it.

The map's coordinates are the grid's own pixels, so nothing is reprojected and outlines lie exactly
on the pictures. Every part has a limit, which keeps the file small enough to mail. Past a limit,
patches lose first their pictures, then their outlines, and at last become dots on a picture.
"""

import io
import json
import re
from collections.abc import Mapping, Sequence
from datetime import date
from importlib.resources import files
from typing import Any

import numpy as np
import shapely
from markupsafe import Markup
from PIL import Image
from pyproj import CRS

from canopywatch.core.geometry import LONLAT, transformer
from canopywatch.core.grid import Grid
from canopywatch.core.layers import STATUS, Status
from canopywatch.pages import charts, wording
from canopywatch.pages.content import Content
from canopywatch.pages.findings import Row
from canopywatch.pages.quicklooks import data_url
from canopywatch.pages.quicklooks.composites import picture_stride
from canopywatch.pages.rendering import (
    ALERT_NAMES,
    REVIEW_NAMES,
    classes_with_alerts,
    our_script,
    render,
)
from canopywatch.products.story import read_story
from canopywatch.products.styles import (
    CONFIDENCE_CLASSES,
    KIND_CLASSES,
    STATUS_CLASSES,
    month_colours,
    rgb,
)

MOST_PICTURED = 500
MOST_HISTORY_BYTES = 5_000_000
MOST_DRAWN_STANDS = 3_000
"""Further stands are outlined only when they are searched for."""
MOST_PATCH_POINTS, MOST_STAND_POINTS, MOST_WARNING_POINTS = 200_000, 300_000, 60_000
"""The corners of all outlines together."""

_MOST_POINTS_EACH = 4_000
_MOST_TEXT = 500
_OVERLAY_PIXELS, _PLAIN_PIXELS = 2_800, 1_400
_STAND_UNITS = 10
"""Stands do not follow the pixels, so their corners are given in tenths of one."""
_LONLAT_CELLS = 24
_PATCH_FIELDS = (
    *("id", "area_ha", "last_date", "confidence", "change_kind"),
    *("alert", "new_ha", "added_when", "worsened_ha", "worsened_when"),
    *("recovered_ha", "recovered_date", "warned"),
    *("review", "review_cause", "review_note", "review_date", "review_history"),
)
_STAND_FIELDS = (
    *("rings", "stand_id", "stand_group", "forest_ha", "is_boxed", "provisional_ha", "unseen_ha"),
    *("changed_ha", "new_ha", "worsened_ha", "recovered_ha", "real_ha", "false_ha"),
    *("first_change_date", "last_change_date", "change_kind", "confidence"),
)
"""A stand is a list of these values. Those that a quiet stand lacks come last, and are left off."""
_SCRIPTS = (
    "history.js",
    "map_layers.js",
    "map_panel.js",
    "map_stands.js",
    "map_early.js",
    "map.js",
)
_DECIMALS = {"col": 1, "row": 1, "lon": 5, "lat": 5}
_UNMONITORED = [
    code for code in STATUS_CLASSES if Status.BELOW_MAPPING_UNIT < code < Status.NOT_FOREST
]
_OVERLAYS = {
    "Provisional": ([Status.PROVISIONAL], True),
    "Below the mapping unit": ([Status.BELOW_MAPPING_UNIT], False),
    "Unseen or unmonitored": (_UNMONITORED, True),
}
"""For each overlay, its statuses and whether it is shown at first."""


def render_map(content: Content) -> bytes:
    """Return the page."""
    grid, facts, findings = content.totals.grid, content.facts, content.findings
    origin = facts.first or date(2000, 1, 1)
    patches, outlined = _patches(findings.patches)
    histories = _histories(content, origin)
    stands = _stands(findings.stands.rows) if findings.stands else []
    data = {
        "grid": {"width": grid.width, "height": grid.height, "metres": grid.resolution},
        "lonlat": _lonlat_lattice(grid),
        "origin": origin.isoformat(),
        "monitored": facts.monitor_start is not None,
        "isRun": content.files.record is not None,
        "last": facts.last and facts.last.isoformat(),
        "live": facts.today is not None,
        "classes": {
            "change_kind": list(classes_with_alerts(KIND_CLASSES).items()),
            "confidence": list(classes_with_alerts(CONFIDENCE_CLASSES).items()),
        },
        "months": month_colours(content.changed_ha),
        "confirmedColour": STATUS_CLASSES[Status.CONFIRMED][1],
        "alertNames": ALERT_NAMES,
        "reviewNames": REVIEW_NAMES,
        "patches": patches,
        "warnings": _warnings(findings.early.rows) if findings.early else [],
        "warningCount": sum(findings.early.counts.values()) if findings.early else 0,
        "histories": histories,
        "stands": stands,
        "standFields": _STAND_FIELDS,
        "drawnStands": MOST_DRAWN_STANDS,
        "standCount": findings.stands.count if findings.stands else 0,
        "patchCount": findings.total.count,
        "groups": [
            {name: _short(row[name]) for name in _STAND_FIELDS if name in row}
            for row in (findings.groups.rows if findings.groups else ())
        ],
        "standUnits": _STAND_UNITS,
        **_images(content),
    }
    leaflet = files("xstatic.pkg.leaflet") / "data"
    library, style = ((leaflet / f"leaflet.{kind}").read_text("utf-8") for kind in ("js", "css"))
    # Neither a source map nor an icon may be asked for, since no file lies beside the page.
    library = re.sub(r"//# sourceMappingURL=\S*", "", library)
    return render(
        "map.html",
        script=f"{library}\n{our_script(*_SCRIPTS)}",
        leaflet_style=Markup(re.sub(r"url\([^)]*\)", "none", style)),
        **vars(content),
        data=data,
        stress=charts.stress_charts(facts.stress),
        shown={
            "pictured": len(histories),
            "outlined": outlined,
            "stands": min(len(stands), MOST_DRAWN_STANDS),
        },
    )


def _patches(patches: Sequence[Row]) -> tuple[list[Row], int]:
    """Return the patches as JSON types, and how many of them have their outline."""
    outlines = _encode_outlines([patch["outline"] for patch in patches], MOST_PATCH_POINTS, 1)
    rows = [
        {name: _short(patch[name]) for name in _PATCH_FIELDS if name in patch}
        | {name: round(patch[name], decimals) for name, decimals in _DECIMALS.items()}
        | {name: value for name, value in (_told(patch) | {"rings": rings}).items() if value}
        for patch, rings in zip(patches, outlines, strict=True)
    ]
    return rows, sum(map(bool, outlines))


def _warnings(warnings: Sequence[Row]) -> list[Row]:
    """Return early warnings as JSON types. Past the limit on corners, they have no outline."""
    shapes = [warning["outline"] for warning in warnings]
    rows = []
    outlines = _encode_outlines(shapes, MOST_WARNING_POINTS, 1)
    for warning, rings in zip(warnings, outlines, strict=True):
        centre = warning["outline"].point_on_surface()
        names = ("state", "area_ha", "told", "stands", "lon", "lat")
        rows.append(
            {name: _short(warning[name]) for name in names if warning[name] is not None}
            | {"id": warning["warning_id"], "col": centre.x, "row": centre.y}
            | {"rings": rings or None, "patches": wording.ids_in(warning["patch_ids"]) or None}
        )
    return rows


def _told(patch: Row) -> Row:
    """Return what the map says of a patch in the same words as the report."""
    return {
        "changed": wording.changed_day(patch),
        "when": wording.when_changed(patch),
        "steps": [[step.day.isoformat(), wording.step_heading(step)] for step in read_story(patch)],
        "neighbours": wording.neighbours_of(patch),
        "stands": [
            [_short(name), group and _short(group)] for name, group in wording.stands_of(patch)
        ],
    }


def _stands(stands: Sequence[Row]) -> list[list[Any]]:
    """Return each stand's `_STAND_FIELDS`. Past the limit on corners, its box is its outline."""
    placed = [stand for stand in stands if "outline" in stand]
    shapes = np.array([stand["outline"] for stand in placed], object)
    tolerances = np.where(np.arange(len(shapes)) < MOST_DRAWN_STANDS, 0.2, 1.0)
    outlines = _encode_outlines(
        shapely.simplify(shapes, tolerances), MOST_STAND_POINTS, _STAND_UNITS
    )
    boxes = _encode_outlines(shapely.envelope(shapes), 5 * len(shapes), _STAND_UNITS)
    rows = []
    for stand, rings, box in zip(placed, outlines, boxes, strict=True):
        values = stand | {"is_boxed": int(not rings)}
        row = [rings or box, *(_short(values.get(name) or 0) for name in _STAND_FIELDS[1:])]
        while not row[-1]:
            row.pop()
        rows.append(row)
    return rows


def _short(value: Any) -> Any:
    if isinstance(value, float):
        return round(value, 6)
    text = value if isinstance(value, int) else str(value)
    return f"{text[:_MOST_TEXT]}…" if isinstance(text, str) and len(text) > _MOST_TEXT else text


def _encode_outlines(shapes: Any, most_points: int, units: int) -> list[list[list[int]]]:
    """Return each shape's rings as steps between corners, in pixels times `units`.

    Shapes are taken in order until `most_points` is spent. The others get no rings.
    """
    shapes = np.array(shapes, object)
    for number in np.flatnonzero(shapely.get_num_coordinates(shapes) > _MOST_POINTS_EACH):
        shapes[number] = _generalise(shapes[number])
    fits = shapely.get_num_coordinates(shapes).cumsum() <= most_points
    polygons, shape_of = shapely.get_parts(shapes[fits], return_index=True)
    rings, polygon_of = shapely.get_rings(polygons, return_index=True)
    points = (shapely.get_coordinates(rings) * units).round().astype(np.int64)
    ends = shapely.get_num_coordinates(rings).cumsum()
    starts = np.concatenate([[0], ends])[:-1].astype(int)
    steps = np.diff(points, axis=0, prepend=0)
    steps[starts] = points[starts]
    numbers = steps.ravel().tolist()
    encoded: list[list[list[int]]] = [[] for _ in shapes]
    for owner, start, end in zip(shape_of[polygon_of], starts, ends, strict=True):
        # The last corner repeats the first.
        encoded[owner].append(numbers[2 * start : 2 * end - 2])
    return encoded


def _generalise(shape: shapely.Geometry) -> shapely.Geometry:
    """Smooth a vast outline and drop its small holes, until it has few enough corners."""
    tolerance, simple = 1.0, shape
    while shapely.get_num_coordinates(simple) > _MOST_POINTS_EACH:
        simple, tolerance = shape.simplify(tolerance, preserve_topology=False), 2 * tolerance
    return shapely.envelope(shape) if simple.is_empty else simple


def _histories(content: Content, origin: date) -> dict[int, Row]:
    histories, size = {}, 0
    for patch_id, history in content.histories.items():
        entry = history.to_json(origin)
        entry["steps"] = {
            step.day.isoformat(): {"before": before.to_json(), "after": after.to_json()}
            for step, before, after in history.steps
        }
        size += len(json.dumps(entry, separators=(",", ":")))
        if size > MOST_HISTORY_BYTES:
            break
        histories[patch_id] = entry
    return histories


def _images(content: Content) -> dict[str, list[Row]]:
    """Return the backgrounds, of which one is shown at a time, and the overlays."""
    grid, pictures = content.totals.grid, content.pictures
    backgrounds, overlays = [], []

    def image(name: str, url: str, cells: Grid, **more: Any) -> Row:
        scale = round(cells.resolution / grid.resolution)
        size = [cells.width * scale, cells.height * scale]
        return {"name": name, "url": url, "size": size, "scale": scale, **more}

    if pictures:
        cells = grid.coarsen(picture_stride(grid.shape))
        labels = {"after": pictures.after_label, "before": pictures.before_label}
        backgrounds = [
            image(key.capitalize(), url, cells, label=labels[key], photo=key)
            for key, url in reversed(pictures.urls.items())
        ]
    if stored := content.files.raster(STATUS.name, _PLAIN_PIXELS):
        forest = dict.fromkeys(range(Status.NOT_FOREST), STATUS_CLASSES[Status.STABLE][1])
        colours = forest | {Status.NOT_FOREST: STATUS_CLASSES[Status.NOT_FOREST][1]}
        url = _paletted(stored.read()[0], colours)
        backgrounds.append(image("Plain", url, stored.grid, label="Forest and other ground"))
    if stored := content.files.raster(STATUS.name, _OVERLAY_PIXELS):
        status = stored.read()[0]
        for name, (codes, shown) in _OVERLAYS.items():
            present = [code for code in codes if content.totals.status_ha.get(code.name.lower())]
            if present:
                url = _paletted(status, {code: STATUS_CLASSES[code][1] for code in present})
                legend = [STATUS_CLASSES[code] for code in present]
                overlays.append(image(name, url, stored.grid, legend=legend, shown=shown))
    if (centres := content.findings.left_out).size:
        cells = grid.coarsen(step := -(-max(grid.shape) // _PLAIN_PIXELS))
        dots = np.zeros(cells.shape, np.uint8)
        cols, rows = (centres // step).astype(int).clip(0, (cells.width - 1, cells.height - 1)).T
        dots[rows, cols] = 1
        colour = STATUS_CLASSES[Status.CONFIRMED][1]
        legend = [(f"{len(centres):,} further patches, unfiltered", colour)]
        url = _paletted(dots, {1: colour})
        overlays.append(image("Further patches", url, cells, legend=legend, shown=True))
    return {"backgrounds": backgrounds, "overlays": overlays}


def _paletted(codes: np.ndarray, colours: Mapping[Any, str]) -> str:
    """Return uint8 (y, x) codes as the URL of a PNG, transparent where a code has no colour."""
    distinct = list(dict.fromkeys(colours.values()))
    indices = np.zeros(256, np.uint8)
    indices[list(colours)] = [1 + distinct.index(colour) for colour in colours.values()]
    picture = Image.fromarray(indices[codes])
    picture.putpalette([0, 0, 0, *(part for colour in distinct for part in rgb(colour))])
    content = io.BytesIO()
    picture.save(content, "PNG", transparency=0, compress_level=3)
    return data_url(content.getvalue())


def _lonlat_lattice(grid: Grid) -> list[Any]:
    """Return longitude and latitude on a lattice over the grid, for the page to interpolate."""
    west, south, east, north = grid.bounds
    x, y = np.meshgrid(*np.linspace((west, north), (east, south), _LONLAT_CELLS + 1).T)
    lon, lat = transformer(CRS.from_epsg(grid.epsg), LONLAT).transform(x, y)
    # Across 180°, longitudes run on instead of jumping.
    lon = lon[0, 0] + (lon - lon[0, 0] + 180) % 360 - 180
    return list(np.nan_to_num(np.dstack([lon, lat]), posinf=0, neginf=0).round(6).tolist())
