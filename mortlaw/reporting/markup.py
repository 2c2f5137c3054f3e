"""Format numbers, and escape text for a terminal, HTML, LaTeX and spreadsheets.

Column names and levels come from users' data, so no format may run them or read them as markup.
"""

import textwrap
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from mortlaw._typing import Level

#: What replaces each character that has a meaning in LaTeX.
_LATEX_ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"} | {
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
#: A spreadsheet may run text that starts with one of these as a formula.
_FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r")


def number(value: float, digits: int = 5) -> str:
    """Return a number to some significant digits, so that no small value looks like 0.

    A large number has two decimals, and NaN is blank.
    """
    if np.isnan(value):
        return ""
    return f"{value:.2f}" if 10 ** (digits - 2) <= abs(value) < 1e8 else f"{value:.{digits}g}"


def printable(text: str) -> str:
    """Replace control characters, which a terminal would act on, by spaces."""
    return "".join(character if character.isprintable() else " " for character in text)


def latex_text(text: str) -> str:
    """Escape text for LaTeX."""
    return "".join(_LATEX_ESCAPES.get(character, character) for character in printable(text))


def html_text(text: str) -> str:
    """Escape text for HTML. A dollar sign gets its own element, or a notebook would typeset it."""
    return escape(text).replace("$", "<span>$</span>")


def html_notes(notes: Sequence[str]) -> str:
    """Return notes as a numbered HTML list, or "" if there are none."""
    if not notes:
        return ""
    items = "".join(f"<li>{html_text(note)}</li>" for note in notes)
    return f'<ol style="max-width: 50em">{items}</ol>'


def for_spreadsheet(value: Level) -> Level:
    """Put an apostrophe before text that a spreadsheet would run. Other values are unchanged."""
    if not isinstance(value, str) or not value.lstrip(" ").startswith(_FORMULA_PREFIXES):
        return value
    try:
        float(value)
    except ValueError:
        return f"'{value}"
    return value


def align_rows(rows: Sequence[Sequence[str]], left: Iterable[int] = (0,)) -> list[str]:
    """Return a line for each row, with the columns in `left` aligned left and the rest right."""
    rows = [[printable(cell) for cell in row] for row in rows]
    left = set(left)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [
            cell.ljust(width) if column in left else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        lines.append("  ".join(cells).rstrip())
    return lines


def wrap_paragraph(text: str, width: int) -> list[str]:
    """Return a paragraph as lines with a hanging indent."""
    return textwrap.wrap(printable(text), width, subsequent_indent="    ", break_on_hyphens=False)


def number_notes(notes: Sequence[str], width: int) -> list[str]:
    """Return notes as numbered paragraphs, wrapped into lines."""
    lines = []
    for position, note in enumerate(notes, 1):
        lines += wrap_paragraph(f"[{position}] {note}", width)
    return lines
