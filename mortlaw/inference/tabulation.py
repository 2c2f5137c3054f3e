"""Sum a fit to individual lives into a table of deaths, exposures and expected deaths by age.

Diagnostics, plots and forecasts work on tables. For a fit that was made to a table, the functions
here return its own cells and residuals.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from mortlaw._typing import Array, Covariates
from mortlaw.data import roles, spells
from mortlaw.data.arrays import WEIGHTS, combine_codes, constant_columns
from mortlaw.data.cells import Cells
from mortlaw.data.levels import dtype_kind
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.data.selection import with_year_or_cohort
from mortlaw.errors import MortlawError
from mortlaw.estimation.covariance import CovarianceMatrix
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.lives import response_of_tabulated_lives
from mortlaw.estimation.losses import LOSSES
from mortlaw.estimation.mean_function import Jacobian, dense
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.residuals import Residuals
from mortlaw.estimation.response import Response
from mortlaw.inference.protocols import mean_on_spells

#: A numeric covariate with more distinct values than this does not define groups.
_MOST_NUMERIC_LEVELS = 6
#: Neighbouring ages are joined into a band until it expects this many deaths.
_BAND_EXPECTED_DEATHS = 5
#: A numeric covariate with more distinct values than this does not get a forecast for each.
_MOST_FORECAST_VALUES = 200
#: The name of the column that has the exposure-weighted mean age of each band.
MEAN_AGE = "`mean age`"
#: The columns of `_sum_by_age` that hold the three totals. Derivatives follow them. The labels are
#: numbers, so that they cannot clash with the name of a covariate.
_DEATHS, _EXPOSURE, _EXPECTED = range(3)

#: The cells of a table, and the rates that were observed in them.
ObservedTable = tuple[Cells, Response]


def group_names(problem: Problem) -> list[str]:
    """Return the model's covariates that divide the data into a few groups, such as sex."""
    names = []
    for name in problem.model.needs:
        if name in ("age", "year", "cohort", "duration"):
            continue
        values = problem.cells[name]
        if dtype_kind(values) not in "iufMm" or len(pd.unique(values)) <= _MOST_NUMERIC_LEVELS:
            names.append(name)
    return names


def as_table(fit: Fit) -> ObservedTable:
    """Return a fit's data as a table; lives are tabulated by age and every model covariate."""
    if not fit.problem.cells.lives:
        return fit.problem.cells, fit.problem.response
    cells = with_year_or_cohort(spells.tabulate(fit.problem.rows, fit.model.needs), fit.model.needs)
    return cells, response_of_tabulated_lives(cells)


def standardised_table(fit: Fit, given: Covariates) -> ObservedTable:
    """Return `as_table`, standardised to the `given` values of numeric covariates of lives.

    Every life gets those values, such as one amount of pension. Its exposure is rescaled so that
    its expected deaths stay the same, and cells that then agree are summed.
    """
    cells, response = as_table(fit)
    given = _check_forecast_covariates(fit, cells, given)
    if not given:
        return cells, response

    moved = cells.assign(**constant_columns(given, len(cells)))
    old_rates = fit.model.rates(fit.theta[None], cells.columns, "mx")[0][0]
    new_rates = fit.model.rates(fit.theta[None], moved.columns, "mx")[0][0]
    new_cell = combine_codes((moved[name] for name in (*cells.keys, "age")), len(cells))
    deaths = np.bincount(new_cell, cells["deaths"])
    exposure = np.bincount(new_cell, cells["exposure"] * old_rates / new_rates)

    summed = moved.take(np.unique(new_cell, return_index=True)[1])
    table = combine_codes((summed[name] for name in cells.keys), len(summed))
    summed = replace(summed.assign(deaths=deaths, exposure=exposure), table=table)
    return summed, response_of_tabulated_lives(summed)


def _check_forecast_covariates(fit: Fit, cells: Cells, given: Covariates) -> Covariates:
    """Check the covariates that were passed to `forecast`, and return them by the cells' names."""
    numeric = []
    if fit.problem.individual_likelihood:
        groups = roles.group_names(cells, fit.model.needs)
        numeric = [name for name in groups if dtype_kind(cells[name]) in "iuf"]
    given = {resolve_column(name, numeric): value for name, value in given.items()}
    for name, value in given.items():
        if name not in numeric or not isinstance(value, Real):
            raise MortlawError(
                f"forecast() does not take {name}={value!r}. It takes a covariate only as a "
                "number, in a fit to lives. Choose a group afterwards, as in "
                "forecast(...).life_table(sex='male')."
            )
    for name in numeric:
        if name not in given and len(pd.unique(cells[name])) > _MOST_FORECAST_VALUES:
            raise MortlawError(
                f"{name} has too many values for each to have a forecast. Choose one, as in "
                f"forecast(..., {name}={np.median(cells[name]):g})."
            )
    return given


def coarse_table(problem: Problem, names: Collection[str]) -> ObservedTable:
    """Return a problem's lives tabulated by group and age, with a column for each of `names`.

    The year divides the table if it is among `names`. The others are set to their medians.
    """
    keys = group_names(problem) + (["year"] if "year" in names else [])
    cells = spells.tabulate(problem.rows, keys)
    middle = len(problem.cells) // 2
    medians = {
        name: np.sort(np.asarray(problem.cells[name]))[middle]
        for name in names
        if name not in cells
    }
    return cells.assign(**constant_columns(medians, len(cells))), response_of_tabulated_lives(cells)


def residuals_by_age(
    fit: Fit,
    also: Collection[str] = (),
    bands: bool = True,
    slopes: bool = True,
    always: bool = False,
) -> Residuals:
    """Return the residuals of a fit to lives, summed by group and age; of any other fit, its own.

    Parameters
    ----------
    also : collection of str
        Further covariates to group by, beside those of the model.
    bands : bool
        Whether neighbouring ages are joined until they expect a few deaths.
    slopes : bool
        Whether to compute the Jacobian, and the degrees of freedom that depend on it.
    always : bool
        Whether to regroup tabulated lives even if their cells already have enough deaths.
    """
    problem = fit.problem
    if not problem.individual_likelihood:
        return fit.residuals
    if not (problem.cells.lives or fit.residuals.few_expected_deaths or always):
        return fit.residuals

    keys = list(dict.fromkeys([*group_names(problem), *also]))
    sums = _sum_by_age(fit, keys, slopes)
    labels = sums.index.to_frame(index=False)
    table = combine_codes((labels[key].to_numpy() for key in keys), len(sums))
    age = labels["age"].to_numpy()

    first = _band_starts(table, sums[_EXPECTED].to_numpy()) if bands else np.arange(len(sums))
    last = np.append(first[1:], len(sums)) - 1
    deaths, exposure, expected, *gradients = np.add.reduceat(sums.to_numpy(), first).T
    columns = {name: labels[name].to_numpy()[first] for name in labels}
    columns["width"] = age[last] + 1 - age[first]
    columns[MEAN_AGE] = np.add.reduceat(age * sums[_EXPOSURE].to_numpy(), first) / exposure
    columns |= {"deaths": deaths, "exposure": exposure}
    rows = np.arange(len(first))
    cells = Cells(columns, rows=rows, labels=pd.Index(rows), keys=tuple(keys), table=table[first])

    # The degrees of freedom that the model uses on the bands are the sum of their leverages.
    jacobian = np.reshape(gradients, (-1, len(rows))).T / exposure[:, None]
    df_model = 0.0
    if slopes:
        variances = CovarianceMatrix(fit.covariance.curvature.inverse).variances(jacobian)
        df_model = round(float(variances @ (exposure**2 / expected)), 6)
    response = replace(response_of_tabulated_lives(cells), loss=LOSSES["poisson"])
    return _poisson_residuals(cells, response, expected / exposure, df_model, jacobian)


def residuals_by_row(fit: Fit) -> Residuals:
    """Return a residual for each observation: a cell, or a life whose deaths are 0 or 1."""
    problem = fit.problem
    if not problem.cells.lives:
        return fit.residuals
    lives = problem.rows
    expected = problem.sum_by_row(fit.fitted * problem.cells["exposure"])
    ones = np.ones(len(lives))
    weights = lives.columns.get(WEIGHTS, ones)
    response = Response(LOSSES["poisson"], "mx", lives["deaths"], ones, weights)
    no_jacobian = np.zeros((len(lives), 0))
    return _poisson_residuals(lives, response, expected, fit.solution.df_model, no_jacobian)


def _poisson_residuals(
    cells: Cells, response: Response, fitted: Array, df_model: float, jacobian: Array
) -> Residuals:
    """Return the residuals of cells that were summed from those of a fit."""
    with np.errstate(all="ignore"):  # a cell may expect no deaths at all
        deviance = float(response.weight @ response.loss.terms(response.observed, fitted)[0])
    df_resid = len(cells) - df_model
    return Residuals(cells, response, fitted, deviance, df_model, df_resid, lambda: jacobian)


def _sum_by_age(fit: Fit, keys: list[str], slopes: bool) -> pd.DataFrame:
    """Return weighted totals, indexed by the `keys` and single years of age.

    The columns are deaths, exposure and expected deaths. With `slopes`, the derivative of the
    expected deaths in each parameter follows.
    """
    names = [*keys, "age"]
    parts = []
    for cells, rates, jacobian in _rates_at_single_ages(fit, keys, slopes):
        group = combine_codes((cells[name] for name in names), len(cells))
        weights = cells.columns.get(WEIGHTS, np.ones(len(cells)))
        # Each matrix has a row for each group, which sums over the group's cells.
        by_weight = csr_array((weights, (group, np.arange(len(cells)))))
        by_exposure = by_weight * cells["exposure"]
        totals = [by_weight @ cells["deaths"], by_exposure.sum(axis=1), by_exposure @ rates]
        if jacobian is not None:
            totals.append(dense(by_exposure @ jacobian))
        first = np.unique(group, return_index=True)[1]
        labels = {name: cells[name][first] for name in names}
        parts.append(pd.DataFrame(np.column_stack(totals)).assign(**labels))
    return pd.concat(parts).groupby(names, observed=True).sum()


def _rates_at_single_ages(
    fit: Fit, keys: list[str], slopes: bool
) -> Iterator[tuple[Cells, Array, Jacobian | None]]:
    """Yield batches of cells or spells that each lie within one year of age and one set of `keys`.

    Each batch comes with its fitted central rates and, with `slopes`, their Jacobian.
    """
    problem, theta = fit.problem, fit.theta
    if not problem.cells.lives and set(keys) <= set(problem.cells.columns):
        yield problem.cells, fit.fitted, fit.model.mean_function.jacobian(theta) if slopes else None
        return
    assert problem.lives
    spells.check_names(problem.lives, keys)
    if not problem.cells.lives:
        cells = problem.rebuilt(problem.source, keys).cells
        (rates,), jacobian = fit.model.rates(theta[None], cells.columns, "mx", slopes)
        yield cells, rates, jacobian
        return
    names = [*keys, *fit.model.needs, "age"]
    for batch in spells.split_in_batches(spells.keep_covariates(problem.lives, names), names):
        mean_function = mean_on_spells(fit, batch)
        rates = mean_function.rates(theta[None])[0]
        yield batch, rates, mean_function.jacobian(theta) if slopes else None


def _band_starts(table: Array, expected: Array) -> Array:
    """Return the positions of the cells at which bands of age start.

    A new band starts once both the current band and the rest of the table expect enough deaths.
    """
    expected_from_here = pd.Series(expected[::-1]).groupby(table[::-1]).cumsum().to_numpy()[::-1]
    starts_table = np.diff(table, prepend=-1) != 0
    starts = []
    expected_in_band = 0.0
    for cell in range(len(table)):
        enough = min(expected_in_band, expected_from_here[cell]) >= _BAND_EXPECTED_DEATHS
        if starts_table[cell] or enough:
            starts.append(cell)
            expected_in_band = 0.0
        expected_in_band += expected[cell]
    return np.array(starts)
