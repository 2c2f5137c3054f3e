"""`ActualExpected`, the frame that `actual_expected` returns, which can draw itself."""

from typing import Any

from pandas.plotting import PlotAccessor

from mortlaw.plots.experience import ratio_plot
from mortlaw.reporting.table import Table

#: The columns that the plot of ratios draws.
_DRAWN = {"ratio", "ci_lower", "ci_upper"}
#: The keywords of pandas' `plot` that set the frame of a plot, and do not choose what it draws.
_FRAMING = {"ax", "figsize", "title", "xlabel", "ylabel", "xlim", "ylim"}


class _RatioPlotAccessor(PlotAccessor):
    """pandas' `plot`, which draws the ratios unless it is told what else to draw."""

    def __call__(self, *args: Any, **options: Any) -> Any:
        """Draw actual over expected with its intervals, or pass the call on to pandas."""
        study = self._parent
        if args or options.keys() - _FRAMING or not set(study.columns) >= _DRAWN:
            return super().__call__(*args, **options)
        by = [name for name in study._by if name in study]
        ax = ratio_plot(study, by, study._alpha, options.pop("ax", None))
        figsize = options.pop("figsize", None)
        if figsize is not None:
            ax.figure.figure.set_size_inches(figsize)
        ax.set(**{name: value for name, value in options.items() if value is not None})
        return ax


class ActualExpected(Table):
    """A `Table` of actual and expected deaths, whose `plot()` draws their ratios.

    Examples
    --------
    >>> import mortlaw as ml
    >>> lives, standard = ml.datasets.load("channing"), ml.datasets.load("table_a_1983")
    >>> ml.actual_expected(lives, standard, by="sex").plot().get_xlabel()
    'sex'
    """

    _metadata = [*Table._metadata, "_by", "_alpha"]  # noqa: RUF012
    _by: tuple[str, ...] = ()
    _alpha: float = 0.05

    @property
    def plot(self) -> PlotAccessor:
        """Draw actual over expected with its confidence intervals, and return the axes.

        The column of `by` that has the most values runs along the horizontal axis, and the others
        give the colours. A triangle marks a ratio that lies above the plot. The call takes `ax`,
        `figsize`, `title`, `xlabel`, `ylabel`, `xlim` and `ylim`. With any other argument, and in
        calls such as `plot.bar()`, it is `pandas.DataFrame.plot`.
        """
        return _RatioPlotAccessor(self)

    def head(self, n: int = 5) -> "ActualExpected":
        """Return the first rows, with the notes.

        Parameters
        ----------
        n : int, default 5
            The number of rows.

        Returns
        -------
        ActualExpected
            The shorter table.
        """
        return study_table(super().head(n), self.notes, self._by, self._alpha)


def study_table(
    rows: object, notes: list[str], by: tuple[str, ...], alpha: float
) -> ActualExpected:
    """Return the result of a study by the columns `by`, with intervals of level 1 - alpha."""
    table = ActualExpected.of(rows, notes)
    assert isinstance(table, ActualExpected)
    table._by, table._alpha = by, alpha
    return table
