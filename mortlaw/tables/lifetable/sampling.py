"""Confidence intervals for any function of a life table that was built from death counts.

This implements `LifeTable.interval`. The expected deaths at each age are drawn from a gamma
distribution whose shape is the observed count. On its own, that would treat an age with no deaths
as having a rate of exactly 0. So half of the draws get one extra death, at the age where it changes
the function most. This follows the mid-p gamma interval for a weighted sum of Poisson counts. For a
single count, it is the mid-p form of the exact Poisson interval.

References
----------
Fay, M. P. and Kim, S. (2017). Confidence intervals for directly standardized rates using mid-p
gamma intervals. Biometrical Journal 59, 377-387.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Numbers, Seed
from mortlaw.errors import MortlawError, check_alpha, check_count
from mortlaw.notes import Note
from mortlaw.tables.lifetable.functions import as_numbers, labelled_interval, stack_draws
from mortlaw.tables.rates.checks import name_ages
from mortlaw.tables.rates.survival import SurvivalCurve
from mortlaw.tables.rates.table_rates import TableRates

#: A bound on the gamma variate that stands for the extra death, at either limit of an interval.
_MAX_EXTRA_DEATHS = 10


@dataclass(frozen=True, eq=False)
class DeathCounts:
    """The observed deaths from which a life table's rates were estimated.

    Attributes
    ----------
    deaths : ndarray
        The deaths in each age interval.
    hazard_per_death : ndarray
        The amount that one death adds to the interval's cumulative hazard. It is 0 where the rate
        was not estimated from counts.
    """

    deaths: Array
    hazard_per_death: Array

    @classmethod
    def from_rates(cls, rates: TableRates) -> "DeathCounts | None":
        """Return the counts of a table, or None if no interval has deaths and exposure."""
        has_counts = (rates.deaths >= 0) & (rates.exposure > 0) & np.isfinite(rates.cum_hazard)
        if not has_counts.any():
            return None
        with np.errstate(divide="ignore", invalid="ignore"):  # np.where computes both branches
            hazard_per_death = np.where(
                rates.deaths > 0, rates.cum_hazard / rates.deaths, rates.width / rates.exposure
            )
        return cls(
            deaths=np.where(has_counts, rates.deaths, 0),
            hazard_per_death=np.where(has_counts, hazard_per_death, 0),
        )

    def curves_for(self, curve: SurvivalCurve, deaths: Array) -> list[SurvivalCurve]:
        """Return what `curve` would have been for each row of a matrix of other death counts."""
        is_estimated = self.hazard_per_death > 0
        cum_hazards = np.where(is_estimated, self.hazard_per_death * deaths, curve.cum_hazard)
        return curve.with_cum_hazards(cum_hazards)

    def notes_on_fixed_rates(self, curve: SurvivalCurve) -> list[str]:
        """Return a note on the rates that have no counts, unless almost nobody reaches them."""
        is_reached = curve.log_lx > np.log(1e-4)
        is_fixed = (self.hazard_per_death == 0) & np.isfinite(curve.cum_hazard) & is_reached
        if not is_fixed.any():
            return []
        note = Note(
            "rates_treated_as_known",
            f"The rate at {name_ages(curve.age, is_fixed)} was not estimated from counts, so the "
            "interval ignores its uncertainty. To include every age, fit a model and use its "
            "interval method.",
        )
        return [note]


def require_counts(counts: DeathCounts | None) -> DeathCounts:
    """Return a table's counts, or raise an error if it has none."""
    if counts is None:
        raise MortlawError(
            "This table was not made from 'deaths' and 'exposure', so its sampling error is not "
            "known. Use life_table(counts).interval(function), or the interval method of the fit "
            "or forecast that the table came from."
        )
    return counts


def notes_on_same_deaths(first: DeathCounts, second: DeathCounts) -> list[str]:
    """Return a note if two tables have identical counts, and so are probably not independent."""
    if not (first.deaths.any() and np.array_equal(first.deaths, second.deaths)):
        return []
    note = Note(
        "tables_share_deaths",
        "The two tables have the same deaths at every age, but the interval treats them as "
        "independent. If they come from the same people, it is not valid. Then leave out other=, "
        "and derive the second table from the first in the function that you pass to interval(), "
        "as in lambda t: t.adjusted(0.9).expectancy(65) - t.expectancy(65).",
    )
    return [note]


def simulate_interval(
    central: Numbers,
    evaluate: Callable[[list[Array]], Iterable[Numbers]],
    counts: list[DeathCounts],
    alpha: float,
    seed: Seed,
    nsim: int,
) -> pd.Series | pd.DataFrame:
    """Return the interval for a function of one or two tables, as `labelled_interval` does.

    `central` is the function's value at the observed `counts`. `evaluate` takes one matrix of
    deaths for each table, with shape (draws, ages), and yields the function's value for each draw.
    """
    check_alpha(alpha)
    check_count("nsim", nsim, least=int(np.ceil(2 / alpha)))
    if len(counts) > 1 and np.shares_memory(counts[0].deaths, counts[1].deaths):
        raise MortlawError(
            "other= was built from the same deaths as this table, so the two are not independent. "
            "Derive it inside the function, as in lambda t: two_lives(t, t.adjusted(shift=-3))."
        )
    if not isinstance(seed, np.random.Generator | None):
        check_count("seed=", seed, least=0)
    rng = np.random.default_rng(seed)
    deaths = np.concatenate([table.deaths for table in counts])
    table_starts = np.cumsum([len(table.deaths) for table in counts])[:-1]

    def values_at(death_matrix: Array) -> Array:
        """Return the function's values for each row of deaths, with the tables side by side."""
        return stack_draws(central, evaluate(np.split(death_matrix, table_starts, axis=1)))

    draws = values_at(rng.gamma(deaths, size=(nsim, len(deaths))))

    one_death_at_each_age = np.eye(len(deaths))
    effects = values_at(deaths + one_death_at_each_age) - as_numbers(central).ravel()
    largest_rise = effects.max(axis=0, initial=0)
    largest_fall = effects.min(axis=0, initial=0)
    # A death can raise or lower a value, as in a difference, so each direction has its extra death.
    extra_up, extra_down = rng.gamma(rng.integers(2, size=(2, nsim, 1)))
    widened = draws + extra_up * largest_rise + extra_down * largest_fall
    limits = np.quantile(widened, [alpha / 2, 1 - alpha / 2], axis=0)

    # The extra death is a linear approximation, which could take a probability past 0 or 1.
    attainable = np.vstack([draws, values_at(deaths + _MAX_EXTRA_DEATHS * one_death_at_each_age)])
    lower, upper = limits.clip(attainable.min(axis=0), attainable.max(axis=0))
    return labelled_interval(central, lower, upper)
