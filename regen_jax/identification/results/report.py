"""A fitted model's report, as text and as HTML."""

import html
import math
from collections.abc import Iterable, Sequence

from .named_value import NamedValue
from .prediction import Response

Table = tuple[Sequence[str], Sequence[Sequence[str]]]
"""The headings, and the cells of each row."""


def table(title: str, estimates: Iterable[NamedValue]) -> Table:
    return (title, "value", "standard error"), [_cells(estimate) for estimate in estimates]


def error_table(fitted: Response, validation: Response | None) -> Table:
    """Each output's RMS error and fit, and those on the validation log."""
    headings, rows = ["output"], [[name] for name in fitted.rmse]
    for label, response in ("", fitted), ("validation ", validation):
        if response:
            headings += [f"{label}RMS error", f"{label}fit (%)"]
            for row, one in zip(rows, response.outputs, strict=True):
                row += ["" if math.isnan(x) else f"{x:.4g}" for x in (one.rmse, one.fit_percent)]
    return headings, rows


def as_text(title: str, tables: Sequence[Table], remarks: Sequence[str]) -> str:
    """The report as plain text. Tables with as many columns as each other are aligned alike."""
    blocks = [[header, *rows] for header, rows in tables]

    def line(cells: Sequence[str]) -> str:
        alike = [row for block in blocks for row in block if len(row) == len(cells)]
        widths = [max(map(len, column)) for column in zip(*alike, strict=True)]
        name, *numbers = cells
        return "   ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])]).rstrip()

    paragraphs = [[title], *(map(line, block) for block in blocks), remarks]
    return "\n\n".join("\n".join(map(_printable, lines)) for lines in paragraphs)


def as_html(title: str, tables: Sequence[Table], remarks: Sequence[str]) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(
        row("th", header) + "".join(row("td", cells) for cells in rows) for header, rows in tables
    )
    items = "".join(f"<li>{_escape(remark)}</li>" for remark in remarks)
    # These classes keep a notebook from reading a $ in a column's name as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><b>{_escape(title)}</b>'
        f"<table>{body}</table><ul>{items}</ul></div>"
    )


def _cells(estimate: NamedValue) -> tuple[str, str, str]:
    if not estimate.identified and math.isnan(estimate.value):
        return estimate.name, "not identified", ""
    stderr = "" if math.isnan(estimate.stderr) else f"{estimate.stderr:.2g}"
    stderr = "fixed" if estimate.fixed else stderr
    name = estimate.name if estimate.identified else f"{estimate.name} (not identified)"
    return name, f"{estimate.value:.6g}", stderr


def _printable(text: str) -> str:
    """The text with control characters spelled out, since a column's name may hold any."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _escape(text: str) -> str:
    return html.escape(_printable(text))
