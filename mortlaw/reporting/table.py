"""`Table`, the data frame with notes that comparisons and diagnostics return."""

from typing import Any

import pandas as pd

from mortlaw.inference.pvalues import format_pvalue
from mortlaw.reporting.markup import align_rows, for_spreadsheet, html_notes, number, number_notes
from mortlaw.reporting.section import Section

#: The most rows that are printed.
_MAX_ROWS_SHOWN = 30
#: The ending of the names, in a column `test`, of the methods that only bound the p-value.
_BOUND_SUFFIX = "bound"


class Table(pd.DataFrame):
    """A `pandas.DataFrame` with notes, which it shows in a terminal and in a notebook.

    `head` keeps the notes. Any other frame that is derived from a `Table` is a plain frame.

    Attributes
    ----------
    notes : list of str
        What to bear in mind when reading the table.
    results : list of MortalityResults or None
        For a comparison of models, the fit behind each row.

    Examples
    --------
    >>> import mortlaw as ml
    >>> data = ml.datasets.load("us_1979").query("30 <= age <= 90")
    >>> table = ml.anova(ml.fit("gompertz", data), ml.fit("makeham", data))
    >>> [fit.model.formula for fit in table.results]
    ['gompertz', 'makeham']
    """

    _metadata = ["results"]  # noqa: RUF012

    @classmethod
    def of(cls, rows: object, notes: list[str], results: list[Any] | None = None) -> "Table":
        """Return a table of anything that `DataFrame` takes, with its notes and any fits."""
        table = cls(rows)
        table.attrs["notes"] = notes
        table.results = results
        return table

    @property
    def notes(self) -> list[str]:
        """What to bear in mind when reading the table."""
        return list(self.attrs.get("notes", ()))

    def head(self, n: int = 5) -> "Table":
        """Return the first rows, with the notes and the fits behind those rows.

        Parameters
        ----------
        n : int, default 5
            The number of rows.

        Returns
        -------
        Table
            The shorter table.
        """
        return self.of(pd.DataFrame(self).head(n), self.notes, self.results and self.results[:n])

    def to_csv(self, *args: Any, **options: Any) -> str | None:
        """Write CSV as pandas does, with an apostrophe before text that a spreadsheet would run.

        Parameters
        ----------
        *args, **options
            As for `pandas.DataFrame.to_csv`.

        Returns
        -------
        str or None
            The text, or None if it was written to a file.
        """
        return spreadsheet_safe(self).to_csv(*args, **options)

    def _section(self) -> Section:
        """Return the first rows as text, with the index as a column and no empty columns."""
        shown = pd.DataFrame(self).head(_MAX_ROWS_SHOWN).reset_index(names=self.index.name or " ")
        shown = shown.loc[:, [bool((column != "").any()) for _, column in shown.items()]]
        columns = []
        left = []
        for position, (name, column) in enumerate(shown.items()):
            if column.dtype.kind != "f":
                cells = list(map(str, column))
            elif name == "pvalue":
                cells = _pvalue_cells(shown)
            else:
                cells = list(map(number, column))
            columns.append([str(name), *cells])
            if column.dtype.kind not in "fi":
                left.append(position)
        return Section([list(row) for row in zip(*columns, strict=True)], left)

    def _shown_notes(self) -> list[str]:
        """Return the notes, after a line that says so if some rows are not printed."""
        if len(self) <= _MAX_ROWS_SHOWN:
            return self.notes
        return [f"The first {_MAX_ROWS_SHOWN} of {len(self)} rows are shown.", *self.notes]

    def __repr__(self) -> str:
        section = self._section()
        lines = align_rows(section.rows, section.left)
        if notes := self._shown_notes():
            lines += ["", *number_notes(notes, 100)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        """Return the table and its notes as HTML, for a notebook."""
        return self._section().as_html() + html_notes(self._shown_notes())


def _pvalue_cells(frame: pd.DataFrame) -> list[str]:
    """Return the column `pvalue` as text, with "<=" before a p-value that is an upper bound."""
    cells = [format_pvalue(pvalue) for pvalue in frame["pvalue"]]
    if "test" in frame:
        for row, test in enumerate(frame["test"]):
            if str(test).endswith(_BOUND_SUFFIX) and not cells[row].startswith("<"):
                cells[row] = f"<={cells[row]}"
    return cells


def spreadsheet_safe(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a copy of a frame in which a spreadsheet will run no text or label as a formula."""
    values = pd.DataFrame(frame).map(for_spreadsheet)
    return values.rename(index=for_spreadsheet, columns=for_spreadsheet)
