"""The list of early warnings, and what a message says of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from canopywatch.core.layers import PROVISIONAL_DATE
from canopywatch.core.record import RunRecord
from canopywatch.display import one_line
from canopywatch.products.news import (
    WARNING_FIELDS,
    Row,
    rank_warnings,
    read_warnings,
    warning_as_text,
)
from canopywatch.state.manifest import Manifest
from canopywatch.state.output import Output

NOT_CONFIRMED = "An early warning is not confirmed change, and may be withdrawn."
PRINTED = (
    *("rank", "warning_id", "state", "area_ha", "strength", "first_changed_date", "warned_date"),
    *("lon", "lat", "stands"),
)

_LISTED, _LONGEST_NAME = 5, 60


def why_no_warnings(record: RunRecord) -> str | None:
    """Say why a run's detector gives no early warnings, or return None if it gives them."""
    if f"{PROVISIONAL_DATE.name}.tif" in record.files:
        return None
    return (
        'Only rule = "weighted" gives early warnings, because only it judges a single view. These '
        "maps were made with another rule or method. To get warnings, set that rule under "
        "[detector] and run once with --restart."
    )


def warnings_of(output: Output, manifest: Manifest) -> list[Row]:
    """Return all warnings up to a finished run, ranked."""
    if not manifest.record.early_warnings:
        return []
    return rank_warnings(read_warnings(output.state / manifest.ledger))


def warnings_since(rows: Sequence[Row], since: date | int | None) -> list[Row]:
    """Keep the warnings that were issued or closed since a day or after a run, or those on show."""
    if since is None:
        return [row for row in rows if row["is_shown"]]
    if isinstance(since, int):
        return [row for row in rows if (row["closed_run"] or row["run"]) > since]
    return [row for row in rows if (row["closed_date"] or row["warned_date"]) >= since.isoformat()]


def warnings_table(rows: Sequence[Row]) -> tuple[pd.DataFrame, np.ndarray]:
    """Return ranked warnings as a table, and their outlines."""
    table = pd.DataFrame(rows, columns=list(WARNING_FIELDS)).astype({"closed_run": "Int64"})
    table.insert(0, "rank", np.arange(len(rows)) + 1)
    return table, np.array([row["ground"] for row in rows], object)


@dataclass(frozen=True)
class DueWarnings:
    """The warnings of which one address has yet to hear."""

    issued: Sequence[Row]
    withdrawn: Sequence[Row]
    confirmed: Sequence[Row]

    def subjects(self) -> Iterator[str]:
        """Yield the parts of the message's subject."""
        endings = {"": self.issued, " withdrawn": self.withdrawn, " confirmed": self.confirmed}
        for ending, rows in endings.items():
            if rows:
                yield f"{len(rows):,} early warning{'s' * (len(rows) > 1)}{ending}"

    def lines(self) -> Iterator[str]:
        """Yield the lines of the message."""
        if self.issued:
            area = sum(row["area_ha"] for row in self.issued)
            yield f"New early warnings on {area:,.2f} ha. {NOT_CONFIRMED}"
        for rows in (self.issued, self.withdrawn, self.confirmed):
            yield from map(_line, rows[:_LISTED])
            if others := rows[_LISTED:]:
                ids = one_line(", ".join(str(row["warning_id"]) for row in others), 200)
                yield (
                    f"`canopywatch alerts --early` lists {len(others):,} more that are "
                    f"{others[0]['state']}: {ids}"
                )


def _line(row: Row) -> str:
    facts = [f"{row['area_ha']:,.2f} ha"]
    for name, form in {"stands": "stand {}", "stand_groups": "in {}"}.items():
        if row[name]:
            facts.append(form.format(one_line(row[name], _LONGEST_NAME)))
    place = f"lon {row['lon']:.5f}, lat {row['lat']:.5f}"
    return f"Warning {row['warning_id']}: {', '.join(facts)}; {place}. {warning_as_text(row)}"
