"""Results as text: a few sentences, a table and the warnings."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Sequence

WIDTH = 96


class Summary(str):
    """Text that shows as itself at a prompt or in a notebook. `warnings` are the sentences at its end."""

    opening: list[str]
    rows: list[list[str]]
    warnings: list[str]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        """The classes keep a notebook from reading a user's dollar signs as a formula."""

        def each(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        table = "".join(f"<tr>{each('td' if i else 'th', row)}</tr>" for i, row in enumerate(self.rows))
        warnings = f"<p><b>Warnings</b></p><ul>{each('li', self.warnings)}</ul>" if self.warnings else ""
        body = f"{each('p', self.opening)}<table>{table}</table>{warnings}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


class Summarised:
    """Shows its summary at a prompt, and as a table in a notebook."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def summarise(opening: Sequence[str], rows: Sequence[Sequence[str]], warnings: Sequence[str]) -> Summary:
    """The first of the `rows` holds the table's titles."""
    parts = ["\n".join(textwrap.fill(paragraph, WIDTH) for paragraph in opening), aligned(rows)]
    if warnings:
        bullets = [textwrap.fill(warning, WIDTH, initial_indent="- ", subsequent_indent="  ") for warning in warnings]
        parts.append("\n".join(["Warnings:", *bullets]))
    summary = Summary("\n\n".join(part for part in parts if part))
    summary.opening, summary.rows, summary.warnings = list(opening), [list(row) for row in rows], list(warnings)
    return summary


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Names and intervals to the left, and numbers to the right."""
    columns = []
    for i, column in enumerate(zip(*rows, strict=True)):
        width, left = max(map(len, column)), i == 0 or column[0].endswith("interval")
        columns.append([cell.ljust(width) if left else cell.rjust(width) for cell in column])
    return "\n".join("   ".join(row).rstrip() for row in zip(*columns, strict=True))


def rounded(values: Sequence[float], uncertainty: float) -> list[str]:
    """Each value down to the second digit of the uncertainty."""
    if not 0 < uncertainty < math.inf:
        return [f"{value:g}" for value in values]
    last = math.floor(math.log10(uncertainty)) - 1
    if -6 <= last <= 3:
        return [f"{round(value, -last) + 0.0:.{max(0, -last)}f}" for value in values]
    return [f"{value:.{max(0, math.floor(math.log10(abs(value) or uncertainty)) - last)}e}" for value in values]
