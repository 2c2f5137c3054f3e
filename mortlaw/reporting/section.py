"""One printed table, and how it is written as text, HTML, LaTeX and CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mortlaw.reporting.markup import (
    align_rows,
    for_spreadsheet,
    html_text,
    latex_text,
    printable,
    wrap_paragraph,
)

# HTML styles are inline, so that they work in a file of their own and leak into no notebook.
_TABLE_STYLE = "border-collapse: collapse; margin: 0.8em 0; font-variant-numeric: tabular-nums"
_CELL_PADDING = "padding: 0.15em 0.7em"
_HEADER_RULE = "border-bottom: 1px solid #888"
_BLOCK_RULE = "border-top: 1px solid #ccc"


@dataclass(frozen=True)
class Section:
    """A table of text.

    Attributes
    ----------
    rows : list of list of str
        The cells, which are not yet escaped.
    left : sequence of int
        The columns that are aligned left. The others are aligned right.
    has_header : bool
        Whether the first row names the columns.
    caption : str
        A title above the table.
    footnotes : sequence of str
        Sentences below the table.
    label_columns : int
        How many of the first columns are nested labels. Except in CSV, a label is shown only
        where it, or a label to its left, changes.
    headings : dict
        From the index of a row to a heading that is shown above it, except in CSV.
    """

    rows: list[list[str]]
    left: Sequence[int] = (0,)
    has_header: bool = True
    caption: str = ""
    footnotes: Sequence[str] = ()
    label_columns: int = 0
    headings: Mapping[int, str] = field(default_factory=dict)

    def _shown_rows(self) -> list[list[str]]:
        """Return the rows with each repeated label blank."""
        shown = [list(row) for row in self.rows]
        for index in range(1, len(shown)):
            for column in range(self.label_columns):
                if self.rows[index][column] != self.rows[index - 1][column]:
                    break
                shown[index][column] = ""
        return shown

    def _starts_block(self, shown_row: list[str]) -> bool:
        """Return whether a row has a new label in any but the innermost column of labels."""
        return self.label_columns > 1 and any(shown_row[: self.label_columns - 1])

    def _row_lines(self) -> list[str]:
        """Return an aligned line of text for each row, indented if the table has headings."""
        indent = "  " if self.headings else ""
        return [indent + line for line in align_rows(self._shown_rows(), self.left)]

    @property
    def text_width(self) -> int:
        """The number of characters in the longest row of `text_lines`."""
        return max(map(len, self._row_lines()))

    def text_lines(self, width: int) -> list[str]:
        """Return the table as lines of plain text, with rules of the given width."""
        lines = wrap_paragraph(self.caption, width)
        for index, line in enumerate(self._row_lines()):
            if index in self.headings:
                lines.append(printable(self.headings[index]))
            lines.append(line)
            if self.has_header and index == 0:
                lines.append("-" * width)
        if self.footnotes:
            lines.append("-" * width)
        for footnote in self.footnotes:
            lines += wrap_paragraph(footnote, width)
        return lines

    def as_html(self) -> str:
        """Return the table as HTML, with all text escaped."""
        lines = [f'<table style="{_TABLE_STYLE}">']
        if self.caption:
            style = f"caption-side: top; text-align: left; font-weight: bold; {_CELL_PADDING}"
            lines.append(f'<caption style="{style}">{html_text(self.caption)}</caption>')
        for index, row in enumerate(self._shown_rows()):
            if index in self.headings:
                heading = html_text(self.headings[index])
                style = f"text-align: left; {_CELL_PADDING}; {_BLOCK_RULE}"
                lines.append(f'<tr><th colspan="{len(row)}" style="{style}">{heading}</th></tr>')
            lines.append(self._html_row(row, is_header=self.has_header and index == 0))
        lines.append("</table>")
        for footnote in self.footnotes:
            style = "max-width: 50em; margin: 0.3em 0.7em; font-size: smaller"
            lines.append(f'<p style="{style}">{html_text(footnote)}</p>')
        return "\n".join(lines) + "\n"

    def _html_row(self, row: list[str], is_header: bool) -> str:
        """Return one row as HTML."""
        tag = "th" if is_header else "td"
        styles = [_CELL_PADDING]
        if is_header:
            styles.append(_HEADER_RULE)
        elif self._starts_block(row):
            styles.append(_BLOCK_RULE)
        cells = []
        for column, cell in enumerate(row):
            side = "left" if column in self.left else "right"
            style = "; ".join([f"text-align: {side}", *styles])
            cells.append(f'<{tag} style="{style}">{html_text(cell)}</{tag}>')
        return f"<tr>{''.join(cells)}</tr>"

    def as_latex(self) -> str:
        """Return the table as a LaTeX `tabular` and any footnotes, which need no package."""
        count = len(self.rows[0])
        sides = "".join("l" if column in self.left else "r" for column in range(count))
        lines = [rf"\begin{{tabular}}{{{sides}}}"]
        if self.caption:
            lines.append(
                rf"\multicolumn{{{count}}}{{l}}{{\textbf{{{latex_text(self.caption)}}}}} \\"
            )
        lines.append(r"\hline")
        for index, row in enumerate(self._shown_rows()):
            if index in self.headings:
                heading = latex_text(self.headings[index])
                lines.append(rf"\multicolumn{{{count}}}{{l}}{{\textit{{{heading}}}}} \\")
            lines.append(" & ".join(map(latex_text, row)) + r" \\")
            if self.has_header and index == 0:
                lines.append(r"\hline")
        lines += [r"\hline", r"\end{tabular}"]
        if self.footnotes:
            footnotes = latex_text(" ".join(self.footnotes))
            lines += ["", rf"\parbox{{\linewidth}}{{\smallskip\footnotesize {footnotes}\medskip}}"]
        return "\n".join(lines)

    def as_csv(self) -> str:
        """Return the table as CSV, with the caption and each footnote in a row of its own."""
        caption = [[self.caption]] if self.caption else []
        return csv_text([*caption, *self.rows, *([footnote] for footnote in self.footnotes)])


def csv_text(rows: Sequence[Sequence[str]]) -> str:
    """Return rows as CSV, in which a spreadsheet will run no text as a formula."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(for_spreadsheet, row) for row in rows)
    return text.getvalue()
