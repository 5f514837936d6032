"""What users see in a terminal and in Jupyter alike: tables of facts, and warnings from tasks."""

import json
import logging
import sys
from contextlib import suppress
from html import escape
from typing import Any, TextIO

from canopywatch.errors import printable, redact

_LONGEST_SETTING = 300


class Facts:
    """Gives a class its text and HTML forms."""

    def facts(self) -> tuple[str, dict[str, str]]:
        """Return a title, and values by their labels."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows = self.facts()
        width = max(map(len, rows))
        lines = (f"  {label:<{width}}  {value}" for label, value in rows.items())
        return printable("\n".join([title, *lines]))

    def _repr_html_(self) -> str:
        return facts_as_html(*self.facts())


class PrintableStream:
    """Wraps a text stream, and spells out the control characters in all that is written to it."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write(printable(text))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        if name == "buffer":  # through which a writer would pass this wrapper by
            raise AttributeError(name)
        return getattr(self._stream, name)


class _PrintableLogger(logging.LoggerAdapter):
    """Spells out control characters, which a filter could do only by changing the process."""

    def log(self, level: int, msg: object, *args: object, **kwargs: Any) -> None:
        if self.isEnabledFor(level):
            text = printable(str(msg) % args if args else str(msg))
            self.logger.log(level, text, **{"stacklevel": 2} | kwargs)


def get_logger(name: str) -> logging.LoggerAdapter:
    """Return a module's logger, whose messages may quote text from users' files and catalogues."""
    return _PrintableLogger(logging.getLogger(name))


logger = get_logger(__name__)


def warn_user(message: str) -> None:
    """Log a warning. From a Dask worker, whose log nobody watches, it also goes to the client."""
    message = printable(message)
    logger.warning(message)
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):  # raised where this is no worker's task
            distributed.get_worker()
            distributed.warn(message)


def facts_as_html(title: str, rows: dict[str, str]) -> str:
    cell = "text-align:left;vertical-align:top;padding:2px 1em 2px 0;line-height:1.4"
    lines = (
        f'<tr><th style="{cell};white-space:nowrap">{escape(label)}</th>'
        f'<td style="{cell};white-space:pre-wrap;font-family:monospace">{escape(value)}</td></tr>'
        for label, value in rows.items()
    )
    return f"<b>{escape(title)}</b><table>{''.join(lines)}</table>"


def one_line(text: str, longest: int | None = None) -> str:
    """Return a user's text without line breaks and control codes, and cut short if need be."""
    text = printable(" ".join(text.split()))
    return f"{text[: longest - 1]}…" if longest and len(text) > longest else text


def patches_as_text(count: int) -> str:
    """Return a number of patches in words, such as "1 patch" or "1,200 patches"."""
    return "1 patch" if count == 1 else f"{count:,} patches"


def settings_as_text(table: Any) -> str:
    """Return the keys of a job's table that have a value, or a line for each of several tables."""
    if isinstance(table, list):
        return "\n".join(map(settings_as_text, table))
    if not isinstance(table, dict):
        return setting_as_text(table)
    given = {key: value for key, value in table.items() if value not in (None, [], {})}
    texts = (f"{key}\u00a0=\u00a0{setting_as_text(given[key], quoted=True)}" for key in given)
    return ", ".join(texts) or "defaults"


def setting_as_text(value: Any, *, quoted: bool = False) -> str:
    """Return the value of one key without secrets, and cut short if it is long."""
    is_bare = isinstance(value, str) and not quoted
    text = redact(value if is_bare else json.dumps(value, ensure_ascii=False))
    return text if len(text) <= _LONGEST_SETTING else f"{text[:_LONGEST_SETTING]}…"
