"""The names and colours of classes and months, and the QGIS styles made from them."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any
from xml.etree import ElementTree

import numpy as np

from canopywatch.core.layers import STATUS, Layer, Status
from canopywatch.io.storage import Folder

STATUS_CLASSES = {
    Status.STABLE: ("Stable forest", "#c3d8cb"),
    Status.PROVISIONAL: ("Provisional", "#f4cf3a"),
    Status.CONFIRMED: ("Confirmed change", "#a8202a"),
    Status.BELOW_MAPPING_UNIT: ("Confirmed, below the mapping unit", "#8f9399"),
    Status.UNSEEN: ("Not seen for months, or since the start", "#b7a6d9"),
    Status.SHORT_HISTORY: ("Too little history", "#86b9ea"),
    Status.NOT_FOREST: ("Outside the forest mask", "#f0ede6"),
    Status.NO_DATA: ("No data or outside the area", "#ffffff"),
}

_TRANSPARENT = "#ffffff"
CONFIDENCE_CLASSES = {
    0: ("No alert", _TRANSPARENT),
    1: ("Low", "#f6c56b"),
    2: ("High", "#e2672a"),
    3: ("Highest", "#8c1420"),
}
KIND_CLASSES = {
    0: ("None", _TRANSPARENT),
    1: ("Gradual decline", "#d982d0"),
    2: ("Partial loss", "#e2672a"),
    3: ("Clearing", "#a8202a"),
    4: ("Burn", "#3b1c4a"),
}
_CLASSES: dict[str, Mapping[Any, tuple[str, str]]] = {
    STATUS.name: STATUS_CLASSES,
    "confidence": CONFIDENCE_CLASSES,
    "change_kind": KIND_CLASSES,
    "first_kind": KIND_CLASSES,
}

_EARLY_TO_LATE = ("#1b0c41", "#6a176e", "#bc3754", "#f37819")


def classes_of(layer: Layer) -> Mapping[int, tuple[str, str]]:
    """Return the label and #rrggbb colour of each code of a layer; nothing if it has no classes."""
    return _CLASSES.get(layer.name, {})


def class_name(layer: Layer, code: int) -> str:
    """Return a class's name for programs, such as "below_mapping_unit" or "partial_loss"."""
    name = Status(code).name if layer.name == STATUS.name else classes_of(layer)[code][0]
    return name.lower().replace(" ", "_")


def class_words(layer: Layer) -> dict[int, str]:
    """Return the words for a layer's classes of alert, as tables and messages show them."""
    return {code: label.lower() for code, (label, _) in classes_of(layer).items() if code}


def rgb(colour: str) -> tuple[int, ...]:
    """Return the red, green and blue of a #rrggbb colour, each from 0 to 255."""
    return tuple(bytes.fromhex(colour[1:]))


def month_colours(months: Collection[str]) -> dict[str, str]:
    """Return a colour for every YYYY-MM from the first of `months` to the last, dark to light."""
    if not months:
        return {}
    span = np.arange(
        np.datetime64(min(months)), np.datetime64(max(months)) + np.timedelta64(1, "M")
    )
    if len(span) == 1:
        return {str(span[0]): STATUS_CLASSES[Status.CONFIRMED][1]}
    stops = np.array([rgb(colour) for colour in _EARLY_TO_LATE])
    places = np.linspace(0, len(stops) - 1, len(span))
    mixed = np.column_stack([np.interp(places, range(len(stops)), part) for part in stops.T])
    return {
        str(month): f"#{colour.tobytes().hex()}"
        for month, colour in zip(span, mixed.round().astype(np.uint8), strict=True)
    }


def write_style(target: Folder, layer: Layer, months: Collection[str] = ()) -> list[str]:
    """Write the QGIS style of a layer of classes or dates, and return its name in a list.

    A layer of dates gets a class for each YYYY-MM from the first of `months` to the last. Other
    layers have no style, which gives an empty list.
    """
    if classes := classes_of(layer):
        content = _class_style(item for item in classes.items() if item[0] != layer.nodata)
    elif layer.is_date:
        content = _date_style(months)
    else:
        return []
    target.write(f"{layer.name}.qml", content)
    return [f"{layer.name}.qml"]


def is_default_style(content: bytes) -> bool:
    """Tell whether a .qml file is, byte for byte, one that `write_style` writes or once wrote."""
    try:
        root = ElementTree.fromstring(content)
        if codes := {int(entry.attrib["value"]) for entry in root.iter("paletteEntry")}:
            # The first release had no class for ground that was never seen.
            return any(
                content == _class_style(item for item in classes.items() if item[0] in codes)
                and set(classes) - codes <= {0, 252, 255}
                for classes in _CLASSES.values()
            )
        return content == _date_style([item.attrib["label"] for item in root.iter("item")])
    except (ElementTree.ParseError, KeyError, ValueError):
        return False


def _class_style(classes: Iterable[tuple[int, tuple[str, str]]]) -> bytes:
    root, renderer = _document("paletted")
    palette = ElementTree.SubElement(renderer, "colorPalette")
    for code, (label, colour) in classes:
        # The absence of an alert must not hide the map below.
        alpha = "0" if colour == _TRANSPARENT else "255"
        entry = {"value": str(int(code)), "color": colour, "alpha": alpha, "label": label}
        ElementTree.SubElement(palette, "paletteEntry", entry)
    return _serialise(root)


def _date_style(months: Collection[str]) -> bytes:
    """Return a style with a class for each month, since a ramp over YYYYMMDD jumps every year."""
    root, renderer = _document("singlebandpseudocolor")
    ramp = ElementTree.SubElement(
        ElementTree.SubElement(renderer, "rastershader"),
        "colorrampshader",
        colorRampType="DISCRETE",
        classificationMode="2",
        clip="0",
    )
    for month, colour in month_colours(months).items():
        # QGIS may draw in single precision, so the bound keeps clear of any real day.
        bound = f"{month.replace('-', '')}60"
        ElementTree.SubElement(ramp, "item", value=bound, color=colour, alpha="255", label=month)
    return _serialise(root)


def _document(kind: str) -> tuple[ElementTree.Element, ElementTree.Element]:
    root = ElementTree.Element("qgis", version="3.28", styleCategories="Symbology")
    pipe = ElementTree.SubElement(root, "pipe")
    renderer = {"type": kind, "band": "1", "opacity": "1", "alphaBand": "-1"}
    return root, ElementTree.SubElement(pipe, "rasterrenderer", renderer)


def _serialise(root: ElementTree.Element) -> bytes:
    ElementTree.indent(root)
    return ElementTree.tostring(root) + b"\n"
