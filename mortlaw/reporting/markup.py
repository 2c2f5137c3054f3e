"""Numbers and users' text, made safe for each format."""

import textwrap
from collections.abc import Iterable, Sequence

import numpy as np

from mortlaw._typing import Level

_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def number(value: float, digits: int = 5) -> str:
    """Show significant digits, so that no small value looks like 0; NaN is blank."""
    if np.isnan(value):
        return ""
    return f"{value:.2f}" if 10 ** (digits - 2) <= abs(value) < 1e8 else f"{value:.{digits}g}"


def probability(value: float) -> str:
    """Show a p-value."""
    return "<1e-16" if value < 1e-16 else number(value, 3)


def printable(text: str) -> str:
    """Replace control characters, which a terminal would act on."""
    return "".join(c if c.isprintable() else " " for c in text)


def latex(text: str) -> str:
    """Escape text for LaTeX."""
    return "".join(_LATEX.get(c, c) for c in printable(text))


def for_spreadsheet(value: Level) -> Level:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(value, str) or not value.lstrip(" ").startswith(
        ("=", "+", "-", "@", "\t", "\r")
    ):
        return value
    try:
        float(value)
    except ValueError:
        return f"'{value}"
    return value


def aligned(rows: Sequence[Sequence[str]], left: Iterable[int] = (0,)) -> list[str]:
    """Pad cells into columns: those in `left` to the left, and the rest to the right."""
    rows, left = [[printable(cell) for cell in row] for row in rows], set(left)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pad = [str.ljust if index in left else str.rjust for index in range(len(widths))]
    padded = ((p(c, w) for p, c, w in zip(pad, row, widths, strict=True)) for row in rows)
    return ["  ".join(row).rstrip() for row in padded]


def wrapped(text: str, width: int) -> list[str]:
    """Return a paragraph as lines with a hanging indent."""
    return textwrap.wrap(printable(text), width, subsequent_indent="    ", break_on_hyphens=False)


def numbered(notes: Sequence[str], width: int) -> list[str]:
    """Return notes as numbered, wrapped lines."""
    return [line for i, note in enumerate(notes, 1) for line in wrapped(f"[{i}] {note}", width)]
