"""Which life each row belongs to, and what its weight means.

Laws, predictors, smooths, robust errors, the bootstrap, tests and totals all ask this module.

A life is a row of the data, or with `id=` all the rows that share one value. A weight is one of:

==========  ============================================  ========================================
Precision   `weights=` on a table                         It divides the variance of a cell.
Frequency   `weights=` on lives                           The row stands for so many equal lives.
Amount      `amount=`, or else `weights=` on lives with   The life counts in proportion to a sum
            a robust `cov_type`                           of money, whose unit has no effect.
==========  ============================================  ========================================

The column `WEIGHTS` is always what multiplies a row's deaths and exposure. It holds the frequencies
until `with_likelihood_weights` multiplies it by any amounts, and keeps them in `FREQUENCY`.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.arrays import LIFE, WEIGHTS
from mortlaw.data.cells import Cells
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.errors import DataError, suggestion

#: The column of each life's amount, in the user's currency. It is present only if there are any.
AMOUNT = "`amount`"
#: The column of frequencies, which is present only once `WEIGHTS` includes the amounts.
FREQUENCY = "`frequency`"


def life_numbers(lives: Cells) -> Array:
    """Return the life of each row or spell, as numbers from 0 without gaps."""
    return pd.factorize(lives.columns.get(LIFE, lives.table))[0]


def frequencies(lives: Cells) -> Array:
    """Return the number of equal lives that each row or spell stands for."""
    return lives.columns.get(FREQUENCY, lives.columns.get(WEIGHTS, np.ones(len(lives))))


def amounts(lives: Cells) -> Array:
    """Return the amount of each row or spell in the user's currency, or 1 if there are none."""
    return lives.columns.get(AMOUNT, np.ones(len(lives)))


def has_amounts(lives: Cells | None) -> bool:
    """Return whether there are lives, and they are weighted by amounts."""
    return lives is not None and AMOUNT in lives


def life_frequencies(lives: Cells) -> Array:
    """Return the frequency of each life in `life_numbers`, which is the largest of its rows."""
    life = life_numbers(lives)
    by_life = np.zeros(life.max(initial=-1) + 1)
    np.maximum.at(by_life, life, frequencies(lives))
    return by_life


def count_lives(lives: Cells) -> float:
    """Return the number of lives, as if each frequency were written out as so many copies."""
    return float(life_frequencies(lives).sum())


def check_frequencies(lives: Cells) -> None:
    """Raise a `DataError` if the rows of one life stand for different numbers of lives."""
    if LIFE in lives and WEIGHTS in lives:
        lives.raise_where(
            frequencies(lives) != life_frequencies(lives)[life_numbers(lives)],
            "The weight differs from that of another row with the same id",
            "A weight is the number of equal lives, so it cannot change within a life. If the "
            "weights are sums of money, name their column with amount= in place of weights=.",
        )


def with_amounts(cells: Cells, amount: str | None) -> Cells:
    """Return cells with the checked column that `amount=` names, if any, copied to `AMOUNT`."""
    if amount is None:
        return cells
    name = resolve_column(amount, cells.covariates)
    if name not in cells.covariates:
        data = "the lives have" if cells.lives else "the data are a table, not lives, and have"
        raise DataError(
            f"amount= names {name!r}, but {data} no column of amounts by that name. "
            f"{suggestion(name, cells.covariates)}"
        )
    values = np.full(len(cells), np.nan)
    if cells[name].dtype.kind not in "Mm":
        values = pd.to_numeric(np.asarray(cells[name]), errors="coerce").astype(float)
    cells.raise_where(
        ~(np.isfinite(values) & (values >= 0)),
        f"The amount {name!r} is missing, negative or not a finite number",
        "Correct the value.",
    )
    return cells.assign(**{AMOUNT: values})


def refuse_amounts_of_table(cells: Cells) -> None:
    """Raise a `DataError` if a table is to be fitted by amounts, which only lives can be."""
    if AMOUNT in cells and not cells.lives:
        raise DataError(
            "amount= applies to individual lives, but these data are a table, which does not say "
            "which lives died. Fit the lives themselves, or leave out amount=."
        )


def weights_may_be_amounts(cells: Cells) -> bool:
    """Return whether these are lives with `weights=`, and with no `amount=` beside them."""
    return cells.lives and WEIGHTS in cells and AMOUNT not in cells


def with_weights_as_amounts(lives: Cells) -> Cells:
    """Return lives whose `weights=` are taken as amounts, unless they have amounts already."""
    if not weights_may_be_amounts(lives):
        return lives
    columns = dict(lives.columns)
    columns[AMOUNT] = columns.pop(WEIGHTS)
    return replace(lives, columns=columns)


def claim_size(lives: Cells) -> float:
    """Return sum(a^2)/sum(a) over the amounts a of the lives that died; 1 if there are no amounts.

    In this unit the total of the claims equals its own estimated variance, as a Poisson count does.
    That total is Kish's effective number of deaths.
    """
    if AMOUNT not in lives:
        return 1.0
    claims = np.bincount(life_numbers(lives), lives[AMOUNT] * lives["deaths"])
    weighted_claims = life_frequencies(lives) * claims
    return float(weighted_claims / weighted_claims.sum() @ claims)


def with_likelihood_weights(lives: Cells) -> Cells:
    """Return lives whose `WEIGHTS` are their frequencies times any amounts, in `claim_size` units.

    The weighted log-likelihood is then free of the currency, and on the scale of a true one. So the
    smoothness that REML chooses, and every threshold that counts deaths, keep their meaning.
    """
    if AMOUNT not in lives:
        return lives
    frequency = frequencies(lives)
    weights = frequency * (lives[AMOUNT] / claim_size(lives))
    return lives.assign(**{FREQUENCY: frequency, WEIGHTS: weights})


def without_amounts(lives: Cells) -> Cells:
    """Return lives that are weighted by their frequencies alone, so that deaths are counts."""
    if AMOUNT not in lives:
        return lives
    columns = {
        name: values for name, values in lives.columns.items() if name not in (AMOUNT, FREQUENCY)
    }
    return replace(lives, columns=columns | {WEIGHTS: frequencies(lives)})


def with_more_copies(lives: Cells, factor: Array) -> Cells:
    """Return lives with each row's frequency, and so its likelihood weight, times a factor."""
    columns = {WEIGHTS: factor * lives.columns.get(WEIGHTS, 1.0)}
    if FREQUENCY in lives:
        columns[FREQUENCY] = factor * lives[FREQUENCY]
    return lives.assign(**columns)


def written_out(lives: Cells, copies: Array) -> Cells:
    """Return a number of copies of each life in `life_numbers`, as lives of frequency 1."""
    life = life_numbers(lives)
    row = np.repeat(np.arange(len(lives)), copies[life])
    copy_number = np.arange(len(row)) - np.searchsorted(row, row)
    repeated = lives.take(row)
    columns = {
        name: values
        for name, values in repeated.columns.items()
        if name not in (WEIGHTS, FREQUENCY)
    }
    if LIFE in lives:
        columns[LIFE] = (np.cumsum(copies) - copies)[life[row]] + copy_number
    return replace(repeated, columns=columns, table=np.arange(len(row)))
