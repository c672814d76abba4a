"""A report as plain text, and as HTML for a notebook."""

import html
import math
from collections.abc import Sequence
from typing import NamedTuple

# A longer table would not fit on a screen.
MOST_ROWS = 24
# Between these powers of ten, numbers read better without an exponent.
PLAIN_POWERS = range(-4, 7)


class Table(NamedTuple):
    """Every string is text, never markup."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]  # the first `MOST_ROWS`
    length: int  # of all the rows
    notes: Sequence[str] = ()

    def text(self) -> str:
        rows = [[*map(printable, row)] for row in (self.header, *self.rows)] if self.rows else []
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self.title, *lines, *map(printable, self._notes)])

    def html(self) -> str:
        def tagged(tag: str, texts: Sequence[str]) -> str:
            escaped = (html.escape(printable(text)) for text in texts)
            return "".join(f'<{tag} style="text-align: left">{text}</{tag}>' for text in escaped)

        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in self.rows)
        head = f"<thead><tr>{tagged('th', self.header)}</tr></thead>"
        table = f"<table>{head}<tbody>{body}</tbody></table>" if self.rows else ""
        parts = tagged("p", [self.title]) + table + tagged("p", self._notes)
        # Jupyter would set what stands between two dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{parts}</div>'

    @property
    def _notes(self) -> list[str]:
        more = self.length - len(self.rows)
        return [f"... and {more:,} more."] * (more > 0) + [*self.notes]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def rounded(values: Sequence[float], error: float) -> tuple[list[str], str]:
    """The `values` down to the second digit of the `error`, and an exponent that they share."""
    if not 0 < error < math.inf:
        return [f"{value:.6g}" for value in values], ""
    last = _power(float(f"{error:.1e}")) - 1
    first = _power(max(abs(value) for value in (error, *values) if math.isfinite(value)))
    shift = 0 if first in PLAIN_POWERS else first
    texts = [
        f"{round(value, -last) / 10.0**shift + 0.0:.{max(shift - last, 0)}f}" for value in values
    ]
    return texts, f"e{shift:+03d}" if shift else ""


def with_error(value: float, error: float) -> str:
    (left, right), exponent = rounded((value, error), error)
    return f"({left} ± {right}){exponent}" if exponent else f"{left} ± {right}"


def _power(number: float) -> int:
    return math.floor(math.log10(number))
