"""The summary of a fit, as statsmodels' `Summary` but with everything escaped."""

import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from mortlaw._typing import Array
from mortlaw.design.smooths import Penalty
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.problem import Problem
from mortlaw.inference.confidence import critical_value, wald
from mortlaw.inference.smooths import edf
from mortlaw.reporting import markup
from mortlaw.reporting.description import HasDerivedQuantities, ParameterSeries, model_description
from mortlaw.reporting.markup import aligned, for_spreadsheet, latex, number, wrapped
from mortlaw.reporting.table import html_notes, html_table, html_text


@dataclass(frozen=True)
class _Section:
    rows: list[list[str]]
    left: list[int]
    header: bool = True


class _SafeTable(SimpleTable):
    """One section as statsmodels' `SimpleTable`, in which users' text stays text."""

    def __init__(self, section: _Section) -> None:
        super().__init__(section.rows)
        self._section = section

    def as_html(self, **options: object) -> str:
        return html_table(self._section.rows, self._section.left, self._section.header)

    def as_csv(self, **options: object) -> str:
        return _csv(self._section.rows)

    def as_latex_tabular(self, center: bool = True, **options: object) -> str:
        rows, left = self._section.rows, self._section.left
        sides = "".join("l" if at in left else "r" for at in range(len(rows[0])))
        lines = [" & ".join(map(latex, row)) + r" \\" for row in rows]
        if self._section.header:
            lines.insert(1, r"\hline")
        lines = [rf"\begin{{tabular}}{{{sides}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)


def _csv(rows: list[list[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(for_spreadsheet, row) for row in rows)
    return text.getvalue()


class FitSummary(Summary):
    """A fit's statistics, estimates, equation and notes."""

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
        self._title = title or fit.problem.formula.text
        description = model_description(fit.model)
        # With the user's own names, every parameter has a row, so that each name is shown.
        series = () if xname else description.series
        self._sections = [_facts(fit), *_estimates(fit, series, pvalues, alpha, xname)]
        if yname is not None:
            self._sections[0].rows.insert(0, ["Dep. Variable:", str(yname), " " * 4, "", ""])
        self._equation, self._notes = description.equation, list(notes)
        if fit.problem.has_alpha:
            self._equation.append("Deaths with mean mu have variance mu + alpha mu^2.")
        self.tables = [_SafeTable(section) for section in self._sections]

    def add_extra_txt(self, etext: list[str]) -> None:
        """Add notes of your own."""
        self._notes += etext

    def as_text(self) -> str:
        """Return the summary as plain text."""
        blocks = [aligned(section.rows, section.left) for section in self._sections]
        width = max(78, *(len(line) for block in blocks for line in block))
        lines = [*wrapped(self._title, max(width, 90)), "=" * width]
        for section, block in zip(self._sections, blocks, strict=True):
            if section.header:
                block.insert(1, "-" * width)
            lines += [*block, "=" * width]
        lines += [part for line in self._equation for part in wrapped(line, max(width, 90))]
        if self._notes:
            lines += ["", "Notes:", *markup.numbered(self._notes, width)]
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the summary as HTML."""
        tables = "".join(html_table(each.rows, each.left, each.header) for each in self._sections)
        equation = html_text("\n".join(self._equation))
        return (
            f"<div>\n<p><strong>{html_text(self._title)}</strong></p>\n{tables}"
            f'<pre style="white-space: pre-wrap">{equation}</pre>\n'
            f"{html_notes(self._notes)}\n</div>"
        )

    def as_latex(self) -> str:
        """Return the summary as LaTeX; it needs no package."""
        lines = [r"\begin{center}", rf"\textbf{{{latex(self._title)}}}", ""]
        for section in self._sections:
            lines += [_SafeTable(section).as_latex_tabular(center=False), ""]
        lines.append(r"\end{center}")
        lines += [rf"\noindent\texttt{{{latex(line)}}}\par" for line in self._equation]
        if items := [rf"\item {latex(note)}" for note in self._notes]:
            lines += [r"\begin{enumerate}", *items, r"\end{enumerate}"]
        return "\n".join(lines)

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        rows = [[self._title], *(row for section in self._sections for row in section.rows)]
        rows += [[line] for line in (*self._equation, *self._notes)]
        return _csv(rows)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


class FrameSummary(summary2.Summary):
    """A summary whose `tables` are frames: the statistics, and a row for each parameter."""

    def __init__(self, summary: FitSummary, estimates: pd.DataFrame) -> None:
        super().__init__()
        self._summary = summary
        self.add_df(pd.DataFrame(summary.tables[0].data).drop(columns=2), index=False, header=False)
        self.add_df(estimates)

    def add_text(self, string: str) -> None:
        """Add a note of your own."""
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


def _facts(fit: Fit) -> _Section:
    cells, response = fit.problem.cells, fit.problem.response
    aic, bic = fit.solution.information_criteria()
    last = cells.age.argmax()
    plus = "+" if np.isinf(cells.width[last]) else ""
    covariance = (
        f"HAC, {fit.covariance.lags} lags"
        if fit.cov_options.cov_type == "HAC"
        else fit.cov_options.cov_type
    )
    if fit.cov_options.groups is not None:
        covariance = f"{max(fit.cov_options.groups) + 1:,} clusters"
    left = {
        "Loss:": f"{response.loss.name} on {response.quantity}",
        "Cells:": f"{len(cells):,}",
        "Ages:": f"{cells.age.min():g} to {cells.last_age:g}{plus}",
        "Parameters:": f"{fit.solution.df_model:.5g}",
        "Converged:": "yes" if fit.converged else "NO",
    }
    right = {
        "Deviance:" if response.loss.counts else "Objective:": number(fit.solution.loss, 6),
        "Log-Likelihood:": f"{fit.solution.llf:.2f}",
        "AIC:": f"{aic:.2f}",
        "BIC:": f"{bic:.2f}",
        "Covariance:": f"{covariance}, scale {number(fit.covariance.scale, 3)}",
    }
    if cells.lives:
        seen = f"{fit.problem.nobs:,} ({cells['deaths'].sum():,.0f} deaths)"
        left = {"Loss:": "exact", "Lives:": seen} | dict(list(left.items())[2:])
        right = {"Exposure:": f"{cells['exposure'].sum():,.1f}"} | dict(list(right.items())[1:])
    pairs = zip(left.items(), right.items(), strict=True)
    return _Section([[*a, " " * 4, *b] for a, b in pairs], [0, 1, 3, 4], header=False)


def _smooths(fit: Fit, penalty: Penalty) -> _Section:
    rows, used = [["smooth", "edf", "k", "smoothness"]], edf(fit)
    values = iter(fit.estimate.smoothness)
    for term in penalty.terms:
        sizes = " x ".join(str(margin.size) for margin in term.smooth.margins)
        own = ", ".join(number(next(values), 3) for _ in term.smooth.margins)
        rows.append([term.name, f"{used[term.name]:.2f}", sizes, own])
    return _Section(rows, [0])


def _estimates(
    fit: Fit,
    series: Sequence[ParameterSeries],
    pvalues: Array,
    alpha: float,
    xname: Sequence[str] | None,
) -> Iterator[_Section]:
    own, critical = fit.parameters, critical_value(fit, alpha)
    params, bse, tested = own.values, own.bse, own.tested
    alone = np.ones(len(params), bool)
    rows = [["effect", "from", "to", "count", "lowest", "highest", "median std err"]]
    for name, levels, span in series:
        values, errors, alone[span] = params[span], bse[span], False
        error = np.nan if np.isnan(errors).all() else np.nanmedian(errors)
        ends = str(levels[0]), str(levels[-1]), str(len(values))
        rows.append([name, *ends, number(values.min()), number(values.max()), number(error, 3)])
    if series:
        yield _Section(rows, [0])
    if penalty := fit.model.penalty:
        if not xname:
            alone[: len(penalty.mask)] &= ~penalty.mask
        yield _smooths(fit, penalty)
    if not alone.any():
        return

    letter, conditional = (
        "t" if fit.covariance.uses_t else "z",
        fit.covariance.no_standard_error.any() and not fit.covariance.no_standard_error.all(),
    )
    header = ["estimate", "cond. std err" if conditional else "std err", letter, f"P>|{letter}|"]
    rows = [["", *header, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]]

    def add(
        name: str, value: float, error: float, kind: str, pvalue: float = np.nan, remark: str = ""
    ) -> None:
        ends = wald(np.array([value]), np.array([error]), kind, critical)[0]
        test = (f"{value / error:.2f}", markup.probability(pvalue)) if pvalue >= 0 else ("", "")
        rows.append([name, number(value), number(error, 3) or remark, *test, *map(number, ends)])

    for at in np.flatnonzero(alone):
        remark = ""
        if not fit.estimate.method:
            bound = at == len(fit.theta) or fit.covariance.curvature.at_bound[at]
            remark = "at bound" if bound else "not identified"
        pvalue = pvalues[at] if tested[at] else np.nan
        add((xname or own.names)[int(at)], params[at], bse[at], own.kinds[at], pvalue, remark)
    if isinstance(fit.model, HasDerivedQuantities):
        for name, value, error, kind in fit.model.derived_quantities(fit):
            add(name, value, error, kind)
    if not any(row[3] for row in rows[1:]):
        rows = [row[:3] + row[5:] for row in rows]
    yield _Section(rows, [0])


def describe_model(problem: Problem) -> str:
    """Return an unfitted model's formula, loss, equation and parameters."""
    description, loss = model_description(problem.model), problem.response.loss
    rows = f"{problem.nobs:,} {'lives' if problem.cells.lives else 'cells'}"
    head = [problem.formula.text, f"Loss: {loss.name}, {loss.formula}, on {rows}"]
    title = f"Parameters ({problem.free_count} to estimate):"
    alpha = [["alpha", "the variance of deaths is mu + alpha mu^2"]] if problem.has_alpha else []
    body = [f"  {line}" for line in aligned(description.parameters + alpha, (0, 1))]
    return "\n".join([*head, "", *description.equation, "", title, *body])
