"""The summary of a fit, and the printed form of a model that is not yet fitted.

A summary has, in this order: the statistics of the fit; the parameters in the first and last year,
if they move over time; a line for each series of effects and each smooth; the coefficients; the
equation; and the notes. The classes are statsmodels' own, but escape all text from the data.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from mortlaw._typing import Array
from mortlaw.data.arrays import python_scalar
from mortlaw.data.weighting import count_lives, frequencies
from mortlaw.design.smooths import Penalty
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.problem import Problem
from mortlaw.inference.confidence import critical_value, wald
from mortlaw.inference.pvalues import format_pvalue
from mortlaw.inference.smooths import edf
from mortlaw.reporting.description import (
    ChangesOverTime,
    HasChangesOverTime,
    HasDerivedQuantities,
    ParameterSeries,
    model_description,
)
from mortlaw.reporting.markup import (
    align_rows,
    html_notes,
    html_text,
    latex_text,
    number,
    number_notes,
    wrap_paragraph,
)
from mortlaw.reporting.section import Section, csv_text

#: The cell between the two halves of the table of statistics.
_SPACER = " " * 4


class _EscapedTable(SimpleTable):
    """One section as statsmodels' `SimpleTable`, whose HTML, CSV and LaTeX are escaped."""

    def __init__(self, section: Section) -> None:
        super().__init__(section.rows)
        self._section = section

    def as_html(self, **options: object) -> str:
        """Return the table as HTML."""
        return self._section.as_html()

    def as_csv(self, **options: object) -> str:
        """Return the table as CSV."""
        return self._section.as_csv()

    def as_latex_tabular(self, center: bool = True, **options: object) -> str:
        """Return the table as LaTeX, centred unless `center` is false."""
        table = self._section.as_latex()
        return f"\\begin{{center}}\n{table}\n\\end{{center}}" if center else table


class FitSummary(Summary):
    """A fit's statistics, estimates, equation and notes.

    Parameters
    ----------
    fit : Fit
        The fit to summarise.
    notes : list of str
        The notes on it.
    pvalues : ndarray
        The p-value of each parameter's Wald test.
    alpha : float
        The intervals have level 1 - alpha.
    title : str or None
        The title. None gives the formula.
    yname : str, optional
        A name for the response, which gets a line of its own.
    xname : sequence of str, optional
        A name to show for each parameter.

    Attributes
    ----------
    tables : list of SimpleTable
        The statistics of the fit, any series and smooths, and last the coefficients.
    over_time : SimpleTable or None
        The parameters in the first and the last fitted year, for a law that moves over time.
    """

    def __init__(
        self,
        fit: Fit,
        notes: list[str],
        pvalues: Array,
        alpha: float,
        title: str | None,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        description = model_description(fit.model)
        self._title = title or fit.problem.formula.text
        self._notes = list(notes)
        self._equation = list(description.equation)
        if fit.problem.has_alpha:
            self._equation.append("Deaths with mean mu have variance mu + alpha mu^2.")

        self._sections = [_statistics_section(fit, yname)]
        changes = None
        if isinstance(fit.model, HasChangesOverTime):
            changes = fit.model.changes_over_time(fit)
        over_time = _changes_section(fit, changes, alpha) if changes else None
        self.over_time = _EscapedTable(over_time) if over_time else None

        # A series or a smooth is condensed to one line, unless the user has named its parameters.
        has_row = np.ones(len(fit.parameters.values), bool)
        if description.series and not xname:
            self._sections.append(_series_section(fit, description.series))
            for series in description.series:
                has_row[series.span] = False
        if penalty := fit.model.penalty:
            self._sections.append(_smooths_section(fit, penalty))
            if not xname:
                has_row[: len(penalty.mask)] &= ~penalty.mask
        if has_row.any():
            names = xname or fit.parameters.names
            coefficients = _coefficients(fit, has_row, names, description.components, pvalues)
            self._sections.append(_coefficients_section(fit, coefficients, alpha, bool(changes)))
        self.tables = [_EscapedTable(section) for section in self._sections]
        # It is printed second, but is not in `tables`, where programs expect the coefficients.
        if over_time:
            self._sections.insert(1, over_time)

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes of your own, after those of the fit."""
        self._notes += etext

    def as_text(self) -> str:
        """Return the summary as plain text."""
        width = max(78, *(section.text_width for section in self._sections))
        formula_width = max(width, 90)
        lines = [*wrap_paragraph(self._title, formula_width), "=" * width]
        for section in self._sections:
            lines += [*section.text_lines(width), "=" * width]
        for line in self._equation:
            lines += wrap_paragraph(line, formula_width)
        if self._notes:
            lines += ["", "Notes:", *number_notes(self._notes, width)]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the summary as HTML, which needs no style sheet."""
        tables = "".join(section.as_html() for section in self._sections)
        equation = html_text("\n".join(self._equation))
        notes = f"<p>Notes:</p>\n{html_notes(self._notes)}" if self._notes else ""
        return (
            f"<div>\n<p><strong>{html_text(self._title)}</strong></p>\n{tables}"
            f'<pre style="white-space: pre-wrap">{equation}</pre>\n'
            f"{notes}\n</div>"
        )

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs no package."""
        lines = [r"\begin{center}", rf"\textbf{{{latex_text(self._title)}}}", ""]
        lines.append(r"\small\setlength{\tabcolsep}{4pt}")  # so that the tables fit a page
        for section in self._sections:
            lines += [r"\medskip", section.as_latex(), ""]
        lines.append(r"\end{center}")
        lines += [rf"\noindent\texttt{{{latex_text(line)}}}\par" for line in self._equation]
        if self._notes:
            items = [rf"\item {latex_text(note)}" for note in self._notes]
            lines += [r"\begin{enumerate}", *items, r"\end{enumerate}"]
        return "\n".join(lines)

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        tables = "".join(section.as_csv() for section in self._sections)
        below = [[line] for line in (*self._equation, *self._notes)]
        return csv_text([[self._title]]) + tables + csv_text(below)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        """Return the HTML that a notebook shows."""
        return self.as_html()

    def _repr_latex_(self) -> str:
        """Return the LaTeX that a notebook exports."""
        return self.as_latex()


class FrameSummary(summary2.Summary):
    """A `FitSummary` as statsmodels' second kind of summary, whose `tables` are data frames.

    The first table has the statistics of the fit, and the second has the `estimates`.
    """

    def __init__(self, summary: FitSummary, estimates: pd.DataFrame) -> None:
        super().__init__()
        self._summary = summary
        statistics = pd.DataFrame(summary.tables[0].data).drop(columns=2)  # the spacer
        self.add_df(statistics, index=False, header=False)
        self.add_df(estimates)

    def add_text(self, string: str) -> None:
        """Add a note of your own, after those of the fit."""
        self._summary.add_extra_txt([string])

    def as_text(self) -> str:
        """Return the summary as plain text."""
        return self._summary.as_text()

    def as_html(self) -> str:
        """Return the summary as HTML."""
        return self._summary.as_html()

    def as_latex(self, label: str = "") -> str:
        """Return the summary as LaTeX, with a label if one is given."""
        return self._summary.as_latex() + (rf"\label{{{label}}}" if label else "")

    def __repr__(self) -> str:
        return self.as_text()


def _statistics_section(fit: Fit, yname: str | None) -> Section:
    """Return the table at the top: the data, the loss, the likelihood and the covariance."""
    cells, response = fit.problem.cells, fit.problem.response
    if cells.lives:
        frequency = frequencies(cells)
        lives = f"{count_lives(fit.problem.rows):,.0f} ({frequency @ cells['deaths']:,.0f} deaths)"
        left = [("Loss:", "exact"), ("Lives:", lives)]
        right = [("Exposure:", f"{frequency @ cells['exposure']:,.1f}")]
    else:
        left = [
            ("Loss:", f"{response.loss.name} on {response.quantity}"),
            ("Cells:", f"{len(cells):,}"),
        ]
        loss_label = "Deviance:" if response.loss.counts else "Objective:"
        right = [(loss_label, number(fit.solution.loss, 6))]

    open_group = "+" if np.isinf(cells.width[cells.age.argmax()]) else ""
    left += [
        ("Ages:", f"{cells.age.min():g} to {cells.last_age:g}{open_group}"),
        ("Parameters:", f"{fit.solution.df_model:.5g}"),
        ("Converged:", "yes" if fit.converged else "NO"),
    ]
    aic, bic = fit.information_criteria()
    right += [
        ("Log-Likelihood:", f"{fit.solution.reported_llf:.2f}"),
        ("AIC:", f"{aic:.2f}"),
        ("BIC:", f"{bic:.2f}"),
        ("Covariance:", f"{_covariance_type(fit)}, scale {number(fit.covariance.scale, 3)}"),
    ]
    rows = [[*first, _SPACER, *second] for first, second in zip(left, right, strict=True)]
    if yname is not None:
        rows.insert(0, ["Dep. Variable:", str(yname), _SPACER, "", ""])
    return Section(rows, left=(0, 1, 3, 4), has_header=False)


def _covariance_type(fit: Fit) -> str:
    """Return the kind of covariance, with the number of its clusters or lags."""
    options = fit.cov_options
    if options.groups is not None:
        return f"{max(options.groups) + 1:,} clusters"
    return f"HAC, {fit.covariance.lags} lags" if options.cov_type == "HAC" else options.cov_type


def _interval_header(alpha: float) -> list[str]:
    """Return statsmodels' headers for the two ends of an interval."""
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def _interval_cells(value: float, error: float, kind: str, critical: float) -> list[str]:
    """Return the ends of a Wald interval that stays in the domain `kind`; blank with no error."""
    ends = wald(np.array([value]), np.array([error]), kind, critical)[0]
    return [number(end) for end in ends]


def _changes_section(fit: Fit, changes: ChangesOverTime, alpha: float) -> Section:
    """Return the table of the parameters at the first and the last fitted time."""
    critical = critical_value(fit, alpha)
    header = ["group", "component", "parameter", changes.column, "estimate", "std err"]
    header += [*_interval_header(alpha), "halfway"]
    rows = []
    for change in changes.changes:
        for time, value, error, remark in change.values:
            is_last = time == change.values[-1].time
            rows.append(
                [
                    change.group,
                    change.component,
                    change.symbol,
                    "all" if time is None else str(python_scalar(time)),
                    number(value),
                    number(error, 3) or remark,
                    *_interval_cells(value, error, change.kind, critical),
                    f"{change.halfway:g}" if is_last and np.isfinite(change.halfway) else "",
                ]
            )
    used = [column for column in range(len(header)) if any(row[column] for row in rows)]
    label_count = sum(column < 3 for column in used)
    return Section(
        rows=[[row[column] for column in used] for row in (header, *rows)],
        left=range(label_count),
        caption=f"Parameters in the first and the last fitted {changes.column}",
        footnotes=changes.footnotes,
        label_columns=label_count,
    )


def _series_section(fit: Fit, all_series: Sequence[ParameterSeries]) -> Section:
    """Return a line for each series of effects by age, year or cohort."""
    rows = [["effect", "from", "to", "count", "lowest", "highest", "median std err"]]
    for name, levels, span in all_series:
        values = fit.parameters.values[span]
        errors = fit.parameters.bse[span]
        median_error = np.nan if np.isnan(errors).all() else np.nanmedian(errors)
        extent = str(levels[0]), str(levels[-1]), str(len(values))
        value_range = number(values.min()), number(values.max())
        rows.append([name, *extent, *value_range, number(median_error, 3)])
    return Section(rows)


def _smooths_section(fit: Fit, penalty: Penalty) -> Section:
    """Return each smooth's effective degrees of freedom, basis size and smoothing parameters."""
    rows = [["smooth", "edf", "k", "smoothness"]]
    effective_df = edf(fit)
    smoothing_parameters = iter(fit.estimate.smoothness)
    for term in penalty.terms:
        sizes = " x ".join(str(margin.size) for margin in term.smooth.margins)
        smoothness = ", ".join(number(next(smoothing_parameters), 3) for _ in term.smooth.margins)
        rows.append([term.name, f"{effective_df[term.name]:.2f}", sizes, smoothness])
    return Section(rows)


class _Coefficient(NamedTuple):
    """One row of the table of coefficients. `remark` stands in for a missing standard error."""

    name: str
    value: float
    standard_error: float
    kind: str
    component: str
    pvalue: float = np.nan
    remark: str = ""


def _coefficients(
    fit: Fit, has_row: Array, names: Sequence[str], components: Sequence[str], pvalues: Array
) -> list[_Coefficient]:
    """Return the parameters in the mask `has_row`, and then the model's derived quantities."""
    parameters = fit.parameters
    kinds, tested = parameters.kinds, parameters.tested
    coefficients = []
    for at in np.flatnonzero(has_row).tolist():
        is_alpha = at == len(fit.theta)
        remark = ""
        if not fit.estimate.method:
            at_bound = is_alpha or fit.covariance.curvature.at_bound[at]
            remark = "at bound" if at_bound else "not identified"
        component = ""
        if components:
            component = "dispersion" if is_alpha else components[at]
        coefficients.append(
            _Coefficient(
                name=names[at],
                value=parameters.values[at],
                standard_error=parameters.bse[at],
                kind=kinds[at],
                component=component,
                pvalue=pvalues[at] if tested[at] else np.nan,
                remark=remark,
            )
        )
    if isinstance(fit.model, HasDerivedQuantities):
        for name, value, error, kind, component in fit.model.derived_quantities(fit):
            coefficients.append(_Coefficient(name, value, error, kind, component))
    return coefficients


def _coefficients_section(
    fit: Fit, coefficients: list[_Coefficient], alpha: float, by_component: bool
) -> Section:
    """Return the table of coefficients, under a heading for each component if `by_component`."""
    components = list(dict.fromkeys(each.component for each in coefficients))
    has_headings = by_component and len(components) > 1
    if has_headings:
        coefficients = sorted(coefficients, key=lambda each: components.index(each.component))

    missing = fit.covariance.no_standard_error
    error_label = "cond. std err" if missing.any() and not missing.all() else "std err"
    has_tests = any(each.pvalue >= 0 for each in coefficients)
    statistic = "t" if fit.covariance.uses_t else "z"
    test_header = [statistic, f"P>|{statistic}|"] if has_tests else []
    rows = [["", "estimate", error_label, *test_header, *_interval_header(alpha)]]

    critical = critical_value(fit, alpha)
    headings: dict[int, str] = {}
    for name, value, error, kind, component, pvalue, remark in coefficients:
        if has_headings and component not in headings.values():
            headings[len(rows)] = component
        test = [""] * len(test_header)
        if pvalue >= 0:
            test = [f"{value / error:.2f}", format_pvalue(pvalue)]
        interval = _interval_cells(value, error, kind, critical)
        rows.append([name, number(value), number(error, 3) or remark, *test, *interval])
    return Section(rows, caption="Coefficients" if by_component else "", headings=headings)


def describe_model(problem: Problem) -> str:
    """Return the formula, loss, equation and parameters of a model that is not yet fitted."""
    description = model_description(problem.model)
    loss = problem.response.loss
    data_size = f"{problem.nobs:,} {'lives' if problem.cells.lives else 'cells'}"
    parameters = list(description.parameters)
    if problem.has_alpha:
        parameters.append(["alpha", "the variance of deaths is mu + alpha mu^2"])
    lines = [
        problem.formula.text,
        f"Loss: {loss.name}, {loss.formula}, on {data_size}",
        "",
        *description.equation,
        "",
        f"Parameters ({problem.free_count} to estimate):",
        *(f"  {line}" for line in align_rows(parameters, left=(0, 1))),
    ]
    return "\n".join(lines)
