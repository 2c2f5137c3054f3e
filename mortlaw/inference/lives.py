"""The deaths that a fit expects of some lives, and new lives that are drawn from it."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data import spells
from mortlaw.data.arrays import WEIGHTS, covariates_of, distinct_rows
from mortlaw.data.cells import Cells
from mortlaw.data.levels import as_fitted
from mortlaw.data.lives import DATES
from mortlaw.data.spells import BIRTH, ENTRY, EXIT, SINCE
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.mean_function import Jacobian, dense
from mortlaw.estimation.problem import Problem
from mortlaw.inference.extrapolation import extrapolation_notes
from mortlaw.inference.protocols import mean_on_spells
from mortlaw.inference.support import Support

#: From rows of single ages to their central rates, and any derivatives.
OfRows = Callable[[pd.DataFrame], tuple[pd.Series, Jacobian | None]]


def hazards(
    fit: Fit, lives: Cells, by: list[str], of_rows: OfRows, derivatives: bool, notes: list[str]
) -> Iterator[tuple[Cells, Array, Array | None]]:
    """Yield spells that are cut `by` some clocks, with the hazard of each and its derivatives.

    The hazard is exact where the model is in continuous age, and otherwise by single ages.
    """
    support, needs = Support.of(fit), covariates_of(fit.model.needs)
    spells.check_names(lives, [*needs, *by])
    for name in (name for name in needs if name in lives):
        lives.refuse(np.asarray(pd.isna(lives[name])), f"{name!r} is missing", "Correct it.")
        lives = lives.assign(**{name: as_fitted(name, lives[name], support.cells[name])})
    exact = support.origin is not None and not fit.model.from_response
    exact = exact and support.origin <= lives.age.min() and lives[EXIT].max() <= fit.model.reach
    born = support.born and "cohort" not in lives and not (exact and support.cells.lives)
    read = (
        [*(n for n in fit.model.needs if n != "cohort"), "year", "age"] if born else fit.model.needs
    )
    read = list(dict.fromkeys(read if exact else [*read, "age"]))
    for some in spells.in_batches(spells.only(lives, [*read, *by]), [*read, *by]):
        if exact and not born:
            support.check(some.columns)
            notes += extrapolation_notes(support, some.columns, some.age, some[EXIT])
            with np.errstate(all="ignore"):  # what is not valid is refused below
                own = mean_on_spells(fit, some)
                rates, slopes = (
                    own.rates(fit.theta[None])[0],
                    own.jacobian(fit.theta) if derivatives else None,
                )
            some.refuse(~(rates >= 0), "The fitted law is not valid", "Leave out those ages.")
        else:
            rows, place, _ = distinct_rows(some.columns, read, len(some))
            predicted, slopes = of_rows(pd.DataFrame(rows).assign(width=1.0))
            notes += predicted.attrs["notes"]
            rates, slopes = (
                predicted.to_numpy()[place],
                None if slopes is None else dense(slopes)[place],
            )
        time = some["exposure"]
        yield some, rates * time, None if slopes is None else dense(slopes) * time[:, None]


def resampled(fit: Fit, rng: np.random.Generator) -> Problem:
    """Return the model on lives drawn with replacement, or on clusters of them."""
    problem, lives, groups = fit.problem, fit.problem.lives, fit.cov_options.groups
    assert lives
    unit = np.arange(len(lives))
    if groups is not None and problem.cells.lives:
        unit[problem.cells.table] = groups
    count = unit.max() + 1
    times = np.bincount(rng.integers(count, size=count), minlength=count)[unit]
    if problem.cells.lives:
        precision = problem.response.precision * times[problem.cells.table]
        return replace(problem, response=replace(problem.response, precision=precision))
    weighted = lives.assign(**{WEIGHTS: times * lives.columns.get(WEIGHTS, 1)})
    table = spells.tabulate(weighted, problem.cells.keys).take(problem.cells.rows)
    exposure = np.maximum(table["exposure"], 1e-12)
    return replace(
        problem,
        response=replace(problem.response, observed=table["deaths"] / exposure, exposure=exposure),
    )


def drawn(fit: Fit, rng: np.random.Generator) -> Cells:
    """Return the fitted lives with new deaths, from the same entries."""
    lives, needs, theta = fit.problem.rows, fit.model.needs, fit.theta[None]
    planned = spells.between(lives, lives[ENTRY], _planned_exits(fit, rng))
    due, end, died = rng.exponential(size=len(lives)), planned[EXIT].copy(), np.zeros(len(lives))

    def hazard(some: Cells) -> Array:
        with np.errstate(all="ignore"):  # where the law ends, so does life
            rates = mean_on_spells(fit, some).rates(theta)[0]
        return np.nan_to_num(rates * some["exposure"], nan=1e3).clip(max=1e3)

    for some in spells.in_batches(spells.only(planned, needs), needs):
        own = hazard(some)
        left = due[some.table] - pd.Series(own).groupby(some.table).cumsum().to_numpy() + own
        if not (fatal := (left > 0) & (left <= own)).any():
            continue
        last, left = some.take(fatal), left[fatal]
        low, high = last[ENTRY], last[EXIT]
        for _ in range(24):
            middle = (low + high) / 2
            alive = hazard(spells.between(last, last[ENTRY], middle)) < left
            low, high = np.where(alive, middle, low), np.where(alive, high, middle)
        end[last.table], died[last.table] = high, 1
    return spells.between(lives.assign(deaths=died), lives[ENTRY], end)


def _planned_exits(fit: Fit, rng: np.random.Generator) -> Array:
    """Return when each life would have left the study, had it not died.

    For the dead that is drawn from the departures of those still there (Davison and Hinkley's
    conditional bootstrap): in calendar time if there are dates, and otherwise since entry.
    """
    lives = fit.problem.rows
    clock, left = lives.columns.get(BIRTH, -lives[ENTRY]), lives["deaths"] == 0
    start, end = (lives[ENTRY] + clock).round(9), (lives[EXIT] + clock).round(9)
    times, count = np.unique(end[left], return_counts=True)
    there = np.searchsorted(np.sort(start), times) - np.searchsorted(np.sort(end), times)
    total = np.append(0, np.cumsum(-np.log1p(-count / (there + 1e-9))))
    due = total[np.searchsorted(times, end)] + rng.exponential(size=len(lives))
    last = end.max() if BIRTH in lives or left.any() else np.inf
    planned = np.append(times, last)[np.searchsorted(total[1:], due)] - clock
    oldest = lives[EXIT].max()
    limit = oldest if left[lives[EXIT].argmax()] else max(fit.problem.options.omega, oldest)
    if "duration" in fit.model.needs and SINCE in lives:  # a later one may have no parameter
        limit = np.minimum(limit, lives[SINCE] + np.ceil((lives[EXIT] - lives[SINCE]).max()))
    return np.where(left, lives[EXIT], np.clip(planned, lives[EXIT], limit))


def as_frame(lives: Cells) -> pd.DataFrame:
    """Return lives as a frame that the same call would fit."""
    times = {"entry": lives[ENTRY], "exit": lives[EXIT]}
    if BIRTH in lives:
        times = dict(zip(DATES, lives[BIRTH] + [0 * lives.age, *times.values()], strict=True))
    names = list(dict.fromkeys([*lives.covariates, *times, "died"]))
    return lives.assign(**times, died=lives["deaths"].astype(int)).to_frame()[names]
