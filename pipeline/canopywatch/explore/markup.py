"""The HTML beside the map. Every name and value is escaped, since users wrote many of them."""

from html import escape
from typing import Any

import pandas as pd

from canopywatch.core.layers import (
    CHANGE_DATE,
    CHANGE_KIND,
    CONFIDENCE,
    LAST_INTACT_DATE,
    ONSET_DATE,
)
from canopywatch.explore.colouring import Legend
from canopywatch.products.story import FIRST_CHANGED_DATE, when_as_text
from canopywatch.products.styles import class_words

_WORDS = {layer.name: class_words(layer) for layer in (CONFIDENCE, CHANGE_KIND)}
_MEDIAN_DATES = (LAST_INTACT_DATE.name, FIRST_CHANGED_DATE)
_BOX = "padding:4px 8px;font:11px/1.5 sans-serif;color:#1d2622;background:#fff;max-width:220px"


def text_html(text: str) -> str:
    """Return `text` as HTML in which JupyterLab finds no markup, and no mathematics either."""
    # MathJax would typeset what stands between two dollar signs, unless elements part them.
    return escape(text).replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def paragraph(text: str) -> str:
    """Return `text` as a paragraph, or nothing if it is empty."""
    return f'<p style="margin:2px 0;line-height:1.5">{text_html(text)}</p>' if text else ""


def legend_html(legend: Legend) -> str:
    """Return a legend as a small box."""
    lines = [f"<b>{text_html(legend.title)}</b>"]
    if legend.ramp:
        stops = ",".join([*legend.ramp, legend.ramp[-1]])
        first, last = map(text_html, legend.ends)
        lines += [
            f'<div style="height:10px;background:linear-gradient(90deg,{stops})"></div>',
            f'<div>{first}<span style="float:right">{last}</span></div>',
        ]
    for label, colour in legend.classes.items():
        lines.append(f'<div><span style="color:{colour}">■</span> {text_html(label)}</div>')
    return f'<div style="{_BOX}">{"".join(lines)}</div>'


def facts_html(title: str, facts: dict[str, Any]) -> str:
    """Return the facts of a patch or a stand, as names and values that wrap to the width."""
    days = {name: _as_text(name, facts.get(name)) for name in _MEDIAN_DATES if name in facts}
    if when := when_as_text({name: day for name, day in days.items() if day[:1].isdigit()}):
        # The earliest dates may be those of one stray pixel, and would contradict the medians.
        others = facts.keys() - {*_MEDIAN_DATES, ONSET_DATE.name, CHANGE_DATE.name}
        facts = {"changed": when} | {name: facts[name] for name in facts if name in others}
    pairs = (
        f'<span style="display:inline-block;margin-right:14px"><span style="opacity:.65">'
        f"{text_html(name)}</span> {text_html(_as_text(name, value))}</span>"
        for name, value in facts.items()
    )
    content = f"<b>{text_html(title)}</b><br>{' '.join(pairs)}"
    return f'<p style="margin:4px 0;line-height:1.5">{content}</p>'


def _as_text(name: str, value: Any) -> str:
    if name in _WORDS and value in _WORDS[name]:
        return _WORDS[name][value]
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return str(round(value, 4)) if isinstance(value, float) else str(value)
