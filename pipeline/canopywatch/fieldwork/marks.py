"""Review marks: what people found on the ground, and the file that keeps it.

A mark belongs to the ground that was alerted, and not to a patch's id. So it outlasts merges,
splits, restarts and even a new grid. The marks are kept in reviews.geojson, which `calibrate` and
`train` can read as references.
"""

import hashlib
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import shapely

from canopywatch.errors import InputError
from canopywatch.io.storage import Folder
from canopywatch.io.text import decode_text
from canopywatch.products.publishing import save_files
from canopywatch.products.summary import REVIEWS_FILE

VERDICTS = ("real", "false", "unsure")


class Visit(NamedTuple):
    """What one person wrote down, without the ground that it is about."""

    review: str
    cause: str
    note: str
    review_date: str


@dataclass(frozen=True)
class Mark:
    """One person's finding about some alerted ground."""

    ground: shapely.Geometry
    """The ground that was seen, in longitude and latitude."""
    patch_id: int
    """The id that the patch had when it was marked."""
    visit: Visit
    seen_until: str
    """The day of the newest change that the map showed there. A later one is not judged."""
    replaced: tuple[Visit, ...] = ()
    """The earlier visits to the same ground, the oldest first."""
    users_fields: dict[str, Any] = field(default_factory=dict)
    """The fields that a user has added to reviews.geojson."""


def load_marks(output: Folder) -> list[Mark]:
    """Return an output's marks, the oldest first."""
    if not output.exists(REVIEWS_FILE):
        return []
    try:
        features = json.loads(decode_text(output.read(REVIEWS_FILE), name=REVIEWS_FILE))["features"]
        marks = [_as_mark(feature["geometry"], {**feature["properties"]}) for feature in features]
    except (ValueError, KeyError, TypeError, AttributeError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{output.path(REVIEWS_FILE)} is damaged ({error}). Restore it from a backup, or move "
            "it away to go on without its marks."
        ) from error
    return sorted(marks, key=lambda mark: mark.visit.review_date)


def _as_mark(geometry: dict, fields: dict[str, Any]) -> Mark:
    """Take a mark's own fields out of `fields`. Those that remain are the user's."""
    if (verdict := fields.pop("reference")) not in VERDICTS:
        raise ValueError(f"{verdict!r} is no mark")
    cause, note = (str(fields.pop(key, None) or "") for key in ("cause", "note"))
    # A GIS may save the days as times, and the list of replaced visits as text.
    day, seen_until = (
        (fields.pop(key, None) or "")[:10].replace("/", "-")
        for key in ("review_date", "seen_until")
    )
    replaced = fields.pop("replaced", None) or []
    replaced = json.loads(replaced) if isinstance(replaced, str) else replaced
    fields.pop("sampling", None)
    return Mark(
        shapely.geometry.shape(geometry),
        int(fields.pop("patch_id")),
        Visit(verdict, cause, note, day),
        seen_until,
        tuple(Visit(**visit) for visit in replaced),
        fields,
    )


def save_marks(output: Folder, marks: Iterable[Mark]) -> None:
    """Replace an output's marks. A file that a user has edited is kept under `edited/`."""
    features = []
    for mark in marks:
        fields = {"patch_id": mark.patch_id, **mark.visit._asdict(), "seen_until": mark.seen_until}
        fields |= {"reference": fields.pop("review"), "sampling": "reviewed alerts"}
        if mark.replaced:
            fields["replaced"] = json.dumps(
                [v._asdict() for v in mark.replaced], ensure_ascii=False
            )
        properties = json.dumps(fields | mark.users_fields, ensure_ascii=False)
        geometry = shapely.to_geojson(mark.ground)
        features.append(f'{{"type":"Feature","properties":{properties},"geometry":{geometry}}}')
    lines = ",\n".join(features)
    text = f'{{"type":"FeatureCollection","features":[\n{lines}\n]}}\n'
    save_files(output, {REVIEWS_FILE: text.encode()})


def marks_digest(marks: Sequence[Mark]) -> str:
    """Return a digest of what the products show of the marks, or "" if there are none."""
    text = repr([(m.ground.wkb, m.patch_id, m.visit, m.seen_until, m.replaced) for m in marks])
    return hashlib.sha256(text.encode()).hexdigest()[:16] if marks else ""
