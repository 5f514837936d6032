"""One short table of facts, shown alike in a terminal and in Jupyter."""

from html import escape


class Facts:
    """Gives a class its text and HTML forms."""

    def facts(self) -> tuple[str, dict[str, str]]:
        """A title, and values by their labels."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows = self.facts()
        width = max(map(len, rows))
        return "\n".join(
            [title, *(f"  {label:<{width}}  {value}" for label, value in rows.items())]
        )

    def _repr_html_(self) -> str:
        return facts_as_html(*self.facts())


def facts_as_html(title: str, rows: dict[str, str]) -> str:
    cell = 'style="text-align:left;vertical-align:top;white-space:pre-wrap;font-family:monospace"'
    lines = (
        f"<tr><th {cell}>{escape(label)}</th><td {cell}>{escape(value)}</td></tr>"
        for label, value in rows.items()
    )
    return f"<b>{escape(title)}</b><table>{''.join(lines)}</table>"
