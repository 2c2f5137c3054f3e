"""A fit to lives, seen as a table of actual and expected deaths by age."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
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
from mortlaw.estimation.covariance_options import CovarianceOptions
from mortlaw.estimation.curvature import Curvature
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.lives import response_of_tabulated_lives
from mortlaw.estimation.losses import LOSSES
from mortlaw.estimation.mean_function import Jacobian, MeanFunction, dense
from mortlaw.estimation.problem import Problem
from mortlaw.estimation.response import Response
from mortlaw.estimation.specification import Specification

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


def by_age(
    fit: Fit,
    also: Collection[str] = (),
    bands: bool = True,
    slopes: bool = True,
    always: bool = False,
) -> Fit:
    """Return a fit to lives as one to a table; any other fit as it is.

    Parameters
    ----------
    also : collection of str
        What to keep apart, beside the model's own groups.
    bands : bool
        Whether neighbouring ages are joined until they expect a few deaths.
    slopes : bool
        Whether the rates' derivatives are needed.
    always : bool
        Whether to pool a table of lives too whose own cells have deaths enough.
    """
    problem = fit.problem
    if not problem.individual_likelihood or not (problem.cells.lives or fit.sparse or always):
        return fit
    keys = list(dict.fromkeys([*group_names(problem), *also]))
    sums = pd.concat(_sums(fit, keys, slopes)).groupby([*keys, "age"], observed=True).sum()
    where, size = sums.index.to_frame(index=False), len(sums)
    table, age = (
        combine_codes((where[key].to_numpy() for key in keys), size),
        where["age"].to_numpy(),
    )
    first = _bands(table, sums[2].to_numpy()) if bands else np.arange(size)
    deaths, exposure, expected, *jacobian = np.add.reduceat(sums.to_numpy(), first).T
    columns = {name: where[name].to_numpy()[first] for name in where}
    columns |= {"width": age[np.append(first[1:], size) - 1] + 1 - age[first]}
    columns[MEAN_AGE] = np.add.reduceat(age * sums[1].to_numpy(), first) / exposure
    rows = np.arange(len(first))
    cells = Cells(
        columns | {"deaths": deaths, "exposure": exposure},
        rows,
        pd.Index(rows),
        tuple(keys),
        table[first],
    )
    derivatives = np.reshape(jacobian, (-1, len(rows))).T / exposure[:, None]
    model = _Sums(fit, expected / exposure, derivatives)
    # Of the parameters, the table spends only the share that its cells inform.
    used = (
        np.sum(derivatives * (derivatives @ fit.curvature.inverse), axis=1)
        @ (exposure**2 / expected)
        if slopes
        else 0
    )
    response = replace(response_of_tabulated_lives(cells), loss=LOSSES["poisson"])
    grouped = replace(problem, cells=cells, response=response, model=model, lives=None)
    return Grouped(
        grouped,
        replace(fit.estimate, df=round(float(used), 6)),
        CovarianceOptions(scale=fit.scale),
        whole=fit,
    )


def by_life(fit: Fit) -> Fit:
    """Return a fit to spells as one to each life's deaths, 0 or 1; any other fit as it is."""
    problem = fit.problem
    if not problem.cells.lives:
        return fit
    lives, expected = problem.rows, problem.sum_by_row(fit.fitted * problem.cells["exposure"])
    ones = np.ones(len(lives))
    response = Response(
        LOSSES["poisson"], "mx", lives["deaths"], ones, lives.columns.get(WEIGHTS, ones)
    )
    model = _Sums(fit, expected, np.zeros((len(lives), 0)))
    return Fit(replace(problem, cells=lives, response=response, model=model), fit.estimate)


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
        rates = fit.model.mean_on_spells(some)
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


class _Line(MeanFunction):
    """Rates that are linear in `theta`, about an estimate."""

    def __init__(self, fit: Fit, fitted: Array, slopes: Array) -> None:
        self.lower, self.upper = fit.model.mean_function.lower, fit.model.mean_function.upper
        self.theta, self.fitted, self.slopes = fit.theta, fitted, slopes

    def rates(self, theta: Array) -> Array:
        return self.fitted + (theta - self.theta)[:, : self.slopes.shape[1]] @ self.slopes.T

    def jacobian(self, theta: Array) -> Array:
        return self.slopes


class _Sums(Specification):
    """A model's rates on pooled cells, which belong to no one row of covariates."""

    def __init__(self, fit: Fit, fitted: Array, slopes: Array) -> None:
        self.names, self.kinds, self.needs = fit.model.names, fit.model.kinds, []
        self.mean_function = _Line(fit, fitted, slopes)

    def rates(self, *arguments: object, **options: object) -> tuple[Array, None]:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Grouped(Fit):
    """Pooled cells, with the estimate and the errors of the `whole` fit."""

    whole: Fit = field(kw_only=True)

    @property
    def curvature(self) -> Curvature:
        """The shape of the lives' own likelihood."""
        return self.whole.curvature

    @property
    def steady_covariance(self) -> Array:
        """The covariance that it gives."""
        return self.whole.steady_covariance
