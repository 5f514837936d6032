"""report.html: the result on one page without scripts, which can be mailed and printed."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from canopywatch.errors import redact
from canopywatch.pages import charts
from canopywatch.pages.content import Content
from canopywatch.pages.rendering import render
from canopywatch.products.styles import STATUS_CLASSES
from canopywatch.products.summary import OVERVIEW_FILE

PICTURED_IN_REPORT = 6
"""The report shows this many alerts with their pictures, and lists more in a table."""

_MAX_VALUE_LENGTH = 300


def render_report(content: Content) -> bytes:
    """Return the page."""
    totals, facts = content.totals, content.facts
    overview = content.files.holder(OVERVIEW_FILE)
    return render(
        "report.html",
        **vars(content),
        pictured=PICTURED_IN_REPORT,
        statuses=[
            (code.name.lower(), label, colour, area)
            for code, (label, colour) in STATUS_CLASSES.items()
            if (area := totals.status_ha.get(code.name.lower()))
        ],
        overview=overview.read(OVERVIEW_FILE) if overview else b"",
        frame=charts.map_frame(totals.grid, content.findings.largest),
        chart=charts.month_chart(totals.monthly_ha, facts),
        changed_chart=charts.month_chart(content.changed_ha, facts),
        stress=charts.stress_charts(facts.stress),
        calendar=charts.acquisition_calendar(facts),
        cloudy_percent=charts.CLOUDY_PERCENT,
        last_seen=charts.last_seen_percent(content.files, facts.today or facts.last),
        settings=list(_flatten(facts.settings)),
    )


def _flatten(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Yield the dotted key and the text of every setting that has a value."""
    if isinstance(value, Mapping):
        for name, member in value.items():
            yield from _flatten(member, f"{key}.{name}" if key else str(name))
    elif isinstance(value, list | tuple) and any(isinstance(item, Mapping) for item in value):
        for number, member in enumerate(value, 1):
            yield from _flatten(member, f"{key}.{number}" if len(value) > 1 else key)
    elif value is not None:
        is_json = isinstance(value, bool | list | tuple)
        text = redact(json.dumps(value, ensure_ascii=False, default=str) if is_json else str(value))
        yield key, text if len(text) <= _MAX_VALUE_LENGTH else f"{text[:_MAX_VALUE_LENGTH]}…"
