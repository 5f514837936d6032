"""Names and colours of the classes, chosen to stay apart for colour-blind readers."""

from canopywatch.layers import Status

STATUS_CLASSES = {
    Status.STABLE: ("Stable forest", "#c5d6c8"),
    Status.PROVISIONAL: ("Provisional", "#f0c230"),
    Status.CONFIRMED: ("Confirmed change", "#b3261e"),
    Status.BELOW_MAPPING_UNIT: ("Confirmed, below the mapping unit", "#cc79a7"),
    Status.SHORT_HISTORY: ("Too little history", "#8fbfe0"),
    Status.NOT_FOREST: ("Outside the forest mask", "#f1efe9"),
    Status.NO_DATA: ("No data or outside the area", "#ffffff"),
}


def rgb(colour: str) -> tuple[int, ...]:
    return tuple(bytes.fromhex(colour[1:]))
