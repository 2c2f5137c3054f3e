"""A data frame that prints with its notes."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from mortlaw.reporting.markup import aligned, for_spreadsheet, number, numbered, probability

_MOST_ROWS = 30


class Table(pd.DataFrame):
    """A `pandas.DataFrame` with notes, which it shows in a terminal and in a notebook.

    Anything else derived from it is a plain frame.
    """

    _metadata = ["results"]  # noqa: RUF012

    @classmethod
    def of(cls, rows: object, notes: list[str], results: list[Any] | None = None) -> "Table":
        """Return a table with its notes and the fits behind its rows."""
        table = cls(rows)
        table.attrs["notes"], table.results = notes, results
        return table

    @property
    def notes(self) -> list[str]:
        """What to bear in mind when reading the table."""
        return list(self.attrs.get("notes", ()))

    def head(self, n: int = 5) -> "Table":
        """Return the first rows, with the notes."""
        return self.of(pd.DataFrame(self).head(n), self.notes, self.results and self.results[:n])

    def _cells(self) -> tuple[list[list[str]], list[int], list[str]]:
        shown = pd.DataFrame(self).head(_MOST_ROWS)
        shown = shown.reset_index(names=self.index.name or " ")
        shown = shown.loc[:, [bool((column != "").any()) for _, column in shown.items()]]
        columns, left = [], []
        for index, (name, column) in enumerate(shown.items()):
            show = probability if name == "pvalue" else number
            columns.append([str(name), *map(show if column.dtype.kind == "f" else str, column)])
            if name == "pvalue" and "test" in shown:
                for row in np.flatnonzero(shown["test"].astype(str).str.endswith("bound")):
                    columns[-1][row + 1] = f"<={column.iloc[row]:.2g}"
            if column.dtype.kind not in "fi":
                left.append(index)
        cut = f"The first {_MOST_ROWS} of {len(self)} rows are shown."
        more = [cut] if len(self) > _MOST_ROWS else []
        return [list(row) for row in zip(*columns, strict=True)], left, more + self.notes

    def __repr__(self) -> str:
        rows, left, notes = self._cells()
        return "\n".join(aligned(rows, left) + (["", *numbered(notes, 100)] if notes else []))

    def _repr_html_(self) -> str:
        rows, left, notes = self._cells()
        return html_table(rows, left) + html_notes(notes)

    def to_csv(self, *args: Any, **options: Any) -> str | None:
        """Write CSV as pandas does, with text that a spreadsheet would run made harmless."""
        return harmless(self).to_csv(*args, **options)


def harmless(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a frame whose text and labels no spreadsheet takes for formulas."""
    values = pd.DataFrame(frame).map(for_spreadsheet)
    return values.rename(index=for_spreadsheet, columns=for_spreadsheet)


def html_table(rows: list[list[str]], left: list[int], header: bool = True) -> str:
    """Return a table in HTML, with every cell escaped."""
    lines = []
    for index, row in enumerate(rows):
        tag = "th" if header and not index else "td"
        sides = ("left" if column in left else "right" for column in range(len(row)))
        cells = (
            f'<{tag} style="text-align: {side}">{html_text(cell)}</{tag}>'
            for cell, side in zip(row, sides, strict=True)
        )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return "<table>\n" + "\n".join(lines) + "\n</table>\n"


def html_text(text: str) -> str:
    """Escape text; a dollar sign gets an element of its own, or a notebook would typeset it."""
    return escape(text).replace("$", "<span>$</span>")


def html_notes(notes: list[str]) -> str:
    """Return notes as an HTML list."""
    return f"<ol>{''.join(f'<li>{html_text(note)}</li>' for note in notes)}</ol>" if notes else ""
