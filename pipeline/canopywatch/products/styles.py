"""QGIS styles, which QGIS applies by itself when they lie beside a raster of the same name."""

from collections.abc import Collection
from xml.etree import ElementTree

from canopywatch.layers import STATUS, Layer, Status
from canopywatch.products.palette import STATUS_CLASSES, month_colours
from canopywatch.storage import Folder


def write_status_style(target: Folder) -> str:
    root, renderer = _document("paletted")
    palette = ElementTree.SubElement(renderer, "colorPalette")
    for code, (label, colour) in STATUS_CLASSES.items():
        if code != Status.NO_DATA:
            entry = {"value": str(code.value), "color": colour, "alpha": "255", "label": label}
            ElementTree.SubElement(palette, "paletteEntry", entry)
    return _save(root, STATUS, target)


def write_date_style(target: Folder, layer: Layer, months: Collection[str]) -> str:
    """A class for each YYYY-MM from the first of `months` to the last.

    Classes, since a smooth ramp over YYYYMMDD would jump at every new year.
    """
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
    return _save(root, layer, target)


def _document(kind: str) -> tuple[ElementTree.Element, ElementTree.Element]:
    root = ElementTree.Element("qgis", version="3.28", styleCategories="Symbology")
    pipe = ElementTree.SubElement(root, "pipe")
    renderer = {"type": kind, "band": "1", "opacity": "1", "alphaBand": "-1"}
    return root, ElementTree.SubElement(pipe, "rasterrenderer", renderer)


def _save(root: ElementTree.Element, layer: Layer, target: Folder) -> str:
    ElementTree.indent(root)
    name = f"{layer.name}.qml"
    target.write(name, ElementTree.tostring(root) + b"\n")
    return name
