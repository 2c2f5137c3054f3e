"""The chance error in a table made from counts, carried to any function of it by simulation.

Each age's expected deaths are drawn from a gamma distribution whose shape is the deaths seen. By
itself that would take an age without deaths to be safe for certain. So half of the draws get one
more death, at the age where it matters most, as in the mid-p gamma interval for a weighted sum
of Poisson counts. For a single count that is the mid-p form of the exact interval.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Numbers, Seed
from mortlaw.errors import MortlawError, check_alpha, check_count
from mortlaw.tables.lifetable.functions import as_numbers, labelled_interval, stacked
from mortlaw.tables.rates.building import ages_in
from mortlaw.tables.rates.survival import Survival
from mortlaw.tables.rates.table_rates import Rates

#: More than the further death ever amounts to, at either end of an interval.
_MANY = 10


@dataclass(frozen=True, eq=False)
class Counts:
    """The deaths behind each interval of a table.

    Attributes
    ----------
    deaths : ndarray
    unit : ndarray
        What one death adds to the interval's hazard; 0 where that is not estimated from counts.
    """

    deaths: Array
    unit: Array

    @classmethod
    def of(cls, rates: Rates) -> "Counts | None":
        """Take the counts from a table's rates, if they have any."""
        counted = (rates.deaths >= 0) & (rates.exposure > 0) & np.isfinite(rates.hazard)
        if not counted.any():
            return None
        with np.errstate(divide="ignore", invalid="ignore"):  # each branch is computed everywhere
            unit = np.where(
                rates.deaths > 0, rates.hazard / rates.deaths, rates.width / rates.exposure
            )
        return cls(np.where(counted, rates.deaths, 0), np.where(counted, unit, 0))

    def tables(self, life: Survival, deaths: Array) -> list[Survival]:
        """Return the table that each row of other deaths would have given."""
        return life.with_hazards(np.where(self.unit > 0, self.unit * deaths, life.hazard))

    def notes(self, life: Survival) -> list[str]:
        """Say which rates are taken as known, unless hardly anybody lives to meet them."""
        fixed = (self.unit == 0) & np.isfinite(life.hazard) & (life.log_lx > np.log(1e-4))
        if not fixed.any():
            return []
        return [
            f"No counts lie behind the rate at {ages_in(life.age, fixed)}, so the interval takes "
            "it as known. A fit's interval includes every age."
        ]


def required(counts: Counts | None) -> Counts:
    """Refuse a table that has no counts."""
    if counts is None:
        raise MortlawError(
            "This table was not made from 'deaths' and 'exposure', so its error is not known. Use "
            "life_table(counts).interval(function), or the interval method of its fit or forecast."
        )
    return counts


def overlap(first: Counts, second: Counts) -> list[str]:
    """Return a note if two tables were probably built from the same deaths."""
    if not (first.deaths.any() and np.array_equal(first.deaths, second.deaths)):
        return []
    return [
        "The tables have the same deaths at every age, yet are taken as independent. If they are "
        "the same people's, leave out other= and make the second inside the function."
    ]


def interval(
    central: Numbers,
    on: Callable[..., Iterable[Numbers]],
    counts: list[Counts],
    alpha: float,
    seed: Seed,
    nsim: int,
) -> pd.Series | pd.DataFrame:
    """Return `predicted`, `ci_lower` and `ci_upper`.

    `on` takes rows of deaths for each table, and gives the function's value for each row.
    """
    check_alpha(alpha)
    check_count("nsim", nsim, least=int(np.ceil(2 / alpha)))
    if len(counts) > 1 and np.shares_memory(counts[0].deaths, counts[1].deaths):
        raise MortlawError(
            "other= rests on the same deaths as this table, so the two are not independent. Make "
            "it inside the function, as in lambda t: two_lives(t, t.adjusted(shift=-3))."
        )
    if not isinstance(seed, np.random.Generator | None):
        check_count("seed=", seed, least=0)
    deaths, rng = np.concatenate([each.deaths for each in counts]), np.random.default_rng(seed)
    splits = np.cumsum([len(each.deaths) for each in counts])[:-1]

    def values(rows: Array) -> Array:
        return stacked(central, on(*np.split(rows, splits, axis=1)))

    drawn = values(rng.gamma(deaths, size=(nsim, len(deaths))))
    effects = values(deaths + np.eye(len(deaths))) - as_numbers(central).ravel()
    # Deaths may pull either way, as in a difference, and each way has its own further death.
    up, down = rng.gamma(rng.integers(2, size=(2, nsim, 1)))
    widened = drawn + up * effects.max(axis=0, initial=0) + down * effects.min(axis=0, initial=0)
    ends = np.quantile(widened, [alpha / 2, 1 - alpha / 2], axis=0)
    # The further death acts in a straight line, and so could carry a probability past 0 or 1.
    possible = np.vstack([drawn, values(deaths + _MANY * np.eye(len(deaths)))])
    return labelled_interval(central, *ends.clip(possible.min(axis=0), possible.max(axis=0)))
