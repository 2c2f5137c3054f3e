"""A fit to lives, seen as a table of actual and expected deaths by age."""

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
from mortlaw.data.levels import kind_of
from mortlaw.data.parsing.aliases import our_name
from mortlaw.data.selection import with_time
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

#: Numbers with more values than this make no groups; and a band of ages expects so many deaths.
_MOST_LEVELS, _ENOUGH = 6, 5
#: With more values than this, a covariate has no forecast for each.
_MOST_VALUES = 200
#: The column with the mean age of a band's exposure.
MEAN_AGE = "`mean age`"
#: A table, and what was observed in it.
ObservedTable = tuple[Cells, Response]


def group_names(problem: Problem) -> list[str]:
    """Return the covariates of a model of lives that put them in a few groups."""
    cells = problem.cells
    names = [n for n in problem.model.needs if n not in ("age", "year", "cohort", "duration")]
    return [
        n
        for n in names
        if kind_of(cells[n]) not in "iufMm" or len(pd.unique(cells[n])) <= _MOST_LEVELS
    ]


def as_table(fit: Fit) -> ObservedTable:
    """Return a fit's cells and target; for spells of lives, a table by all that the model reads."""
    if not fit.problem.cells.lives:
        return fit.problem.cells, fit.problem.response
    cells = with_time(spells.tabulate(fit.problem.rows, fit.model.needs), fit.model.needs)
    return cells, response_of_tabulated_lives(cells)


def standardised(fit: Fit, given: Covariates) -> ObservedTable:
    """Return `as_table` as if all lives had some amounts: each exposure expects the same deaths."""
    cells, response = as_table(fit)
    measured = [
        name
        for name in roles.group_names(cells, fit.model.needs)
        if fit.problem.individual_likelihood
    ]
    measured = [name for name in measured if kind_of(cells[name]) in "iuf"]
    given = {our_name(name, measured): value for name, value in given.items()}
    for name, value in given.items():
        if name not in measured or not isinstance(value, Real):
            raise MortlawError(
                f"forecast() takes no {name}={value!r}. It takes a number for a numeric covariate "
                "of lives; a group is chosen afterwards, as in life_table(sex='male')."
            )
    loose = [n for n in measured if n not in given and len(pd.unique(cells[n])) > _MOST_VALUES]
    if loose:
        usual = np.median(cells[loose[0]])
        raise MortlawError(
            f"{loose[0]} has too many values for each to have a forecast. Say which one, as in "
            f"forecast(..., {loose[0]}={usual:g})."
        )
    if not given:
        return cells, response
    moved = cells.assign(**constant_columns(given, len(cells)))
    old, new = (fit.model.rates(fit.theta[None], c.columns, "mx")[0][0] for c in (cells, moved))
    code = combine_codes((moved[name] for name in (*cells.keys, "age")), len(cells))
    sums = np.bincount(code, cells["deaths"]), np.bincount(code, cells["exposure"] * old / new)
    moved = moved.take(np.unique(code, return_index=True)[1])
    table = combine_codes((moved[name] for name in cells.keys), len(moved))
    moved = replace(moved.assign(deaths=sums[0], exposure=sums[1]), table=table)
    return moved, response_of_tabulated_lives(moved)


def coarse_table(problem: Problem, names: Collection[str]) -> tuple[Cells, Response]:
    """Tabulate a model's lives by group, with any other of `names` at its median."""
    cells = spells.tabulate(problem.rows, [*group_names(problem), *({"year"} & set(names))])
    usual = {
        n: np.sort(np.asarray(problem.cells[n]))[len(problem.cells) // 2]
        for n in names
        if n not in cells
    }
    return cells.assign(**constant_columns(usual, len(cells))), response_of_tabulated_lives(cells)


def residuals_by_age(
    fit: Fit,
    also: Collection[str] = (),
    bands: bool = True,
    slopes: bool = True,
    always: bool = False,
) -> Residuals:
    """Return the residuals of a fit to lives by group and age; of any other fit, its own.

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
    if not (problem.cells.lives or fit.residuals.sparse or always):
        return fit.residuals

    keys = list(dict.fromkeys([*group_names(problem), *also]))
    sums = pd.concat(_sums(fit, keys, slopes)).groupby([*keys, "age"], observed=True).sum()
    labels, size = sums.index.to_frame(index=False), len(sums)
    table = combine_codes((labels[key].to_numpy() for key in keys), size)
    age = labels["age"].to_numpy()

    first = _bands(table, sums[2].to_numpy()) if bands else np.arange(size)
    last = np.append(first[1:], size) - 1
    deaths, exposure, expected, *gradients = np.add.reduceat(sums.to_numpy(), first).T
    columns = {name: labels[name].to_numpy()[first] for name in labels}
    columns["width"] = age[last] + 1 - age[first]
    columns[MEAN_AGE] = np.add.reduceat(age * sums[1].to_numpy(), first) / exposure
    columns |= {"deaths": deaths, "exposure": exposure}
    rows = np.arange(len(first))
    cells = Cells(columns, rows, pd.Index(rows), tuple(keys), table[first])

    # The bands use only the share of the parameters that they inform: the sum of their leverages.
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


def _sums(fit: Fit, keys: list[str], slopes: bool) -> Iterator[pd.DataFrame]:
    """Yield deaths, exposure, expected deaths and their derivatives, by the keys and age."""
    for cells, rates, jacobian in _single_ages(fit, keys, slopes):
        code = combine_codes((cells[name] for name in (*keys, "age")), len(cells))
        first = np.unique(code, return_index=True)[1]
        add = csr_array(
            (cells.columns.get(WEIGHTS, np.ones(len(cells))), (code, np.arange(len(cells))))
        )
        over_time = add * cells["exposure"]
        sums = [add @ cells["deaths"], over_time.sum(axis=1), over_time @ rates]
        sums += [] if jacobian is None else [dense(over_time @ jacobian)]
        yield pd.DataFrame(np.column_stack(sums)).assign(
            **{n: cells[n][first] for n in (*keys, "age")}
        )


def _single_ages(
    fit: Fit, keys: list[str], slopes: bool
) -> Iterator[tuple[Cells, Array, Jacobian | None]]:
    problem, theta = fit.problem, fit.theta
    if not problem.cells.lives and set(keys) <= set(problem.cells.columns):
        yield problem.cells, fit.fitted, fit.model.mean_function.jacobian(theta) if slopes else None
        return
    assert problem.lives
    spells.check_names(problem.lives, keys)
    names = [*keys, *fit.model.needs, "age"]
    if not problem.cells.lives:
        cells = problem.rebuilt(problem.source, keys).cells
        (rates,), jacobian = fit.model.rates(theta[None], cells.columns, "mx", slopes)
        yield cells, rates, jacobian
        return
    for some in spells.in_batches(spells.only(problem.lives, names), names):
        rates = mean_on_spells(fit, some)
        yield some, rates.rates(theta[None])[0], rates.jacobian(theta) if slopes else None


def _bands(table: Array, expected: Array) -> Array:
    """Return the cells at which bands start; what is left of a table joins its last band."""
    later = pd.Series(expected[::-1]).groupby(table[::-1]).cumsum().to_numpy()[::-1]
    starts, total = [], 0.0
    for at, is_first in enumerate(np.diff(table, prepend=-1) != 0):
        if is_first or min(total, later[at]) >= _ENOUGH:
            starts.append(at)
            total = 0
        total += expected[at]
    return np.array(starts)
