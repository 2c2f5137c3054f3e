"""Which cells a loss can use, and what it compares the fit with."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from mortlaw._typing import Array
from mortlaw.data.arrays import WEIGHTS
from mortlaw.data.cells import Cells
from mortlaw.errors import DataError, check_choice
from mortlaw.estimation import negbin
from mortlaw.estimation.losses import EXACT, LOSSES, NEGBIN, Loss
from mortlaw.formula import spec
from mortlaw.tables.rates.agreement import disagreements


@dataclass(frozen=True)
class Requirements:
    """What a formula asks of the data.

    Attributes
    ----------
    columns : dict
        The columns that it reads, and where it names each.
    losses : tuple of str
        The default loss for counts, and for rates alone.
    rate : {"qx", "mx"}
        What least squares fits where the data have both.
    open_below : float
        An open group is fitted only if it starts below this age.
    shared : tuple, optional
        If given, tables that differ only in their mortality share one compiled model for as long
        as this stays equal.
    spells : bool
        Whether it takes lives as they are, and not summed into a table.
    """

    columns: dict[str, spec.Place]
    losses: tuple[str, str] = ("poisson", "log")
    rate: str = "mx"
    open_below: float = np.inf
    shared: tuple[Hashable, ...] | None = None
    spells: bool = False


@dataclass(frozen=True, eq=False)
class Response:
    """What is fitted.

    Attributes
    ----------
    quantity : {"qx", "mx", "dx"}
    observed : ndarray
        That quantity in each cell.
    exposure : ndarray
        Central for a Poisson loss, initial for a binomial one, and otherwise 1.
    precision : ndarray
        The user's weights.
    alpha : float
        The negative binomial's, once it has been estimated.
    """

    loss: Loss
    quantity: str
    observed: Array
    exposure: Array
    precision: Array
    alpha: float = 0.0

    @property
    def weight(self) -> Array:
        """What multiplies each cell's loss."""
        return self.exposure * self.precision

    def with_alpha(self, alpha: float) -> "Response":
        """Return the same deaths under a negative binomial with some alpha."""
        loss = LOSSES[NEGBIN]
        if alpha > 0:
            loss = replace(loss, deviance=partial(negbin.deviance, 1 / (alpha * self.exposure)))
        return replace(self, loss=loss, alpha=alpha)

    def counts(self, fitted: Array) -> tuple[Array, Array]:
        """Return the deaths, and those that some rates expect."""
        return self.observed * self.exposure, fitted * self.exposure

    def loglikeobs(self, fitted: Array) -> Array:
        """Return each cell's log-likelihood; a least-squares loss has its variance profiled out."""
        o, size = self.observed, self.exposure
        if not self.loss.counts:
            terms = self.precision * self.loss.terms(o, fitted)[0]
            variance = np.maximum(terms.mean(axis=-1, keepdims=True), 1e-300)
            return -(np.log(2 * np.pi * variance / self.precision) + terms / variance) / 2
        deaths, mean = self.counts(fitted)
        if self.loss.name == EXACT:
            return self.precision * (special.xlogy(deaths, fitted) - mean)
        if self.quantity == "mx":
            return self.precision * negbin.loglikeobs(deaths, mean, self.alpha)
        ways = special.gammaln(size + 1) - special.gammaln(size - deaths + 1)
        each = ways + special.xlogy(deaths, fitted) + (size - deaths) * np.log1p(-fitted)
        return self.precision * (each - special.gammaln(deaths + 1))


def choose_loss(name: str | None, cells: Cells, requirements: Requirements) -> Loss:
    """Return the named loss, or the default for these data."""
    name = name or requirements.losses[0 if cells.has_counts else 1]
    check_choice("loss", name, LOSSES)
    if name == EXACT:
        raise DataError(
            "loss='exact' is for individual lives, and these data are a table. Drop it."
        )
    if LOSSES[name].counts and not cells.has_counts:
        raise DataError(
            f"loss={name!r} needs the columns 'deaths' and 'exposure'. For rates alone use a "
            "least-squares loss, such as 'relative' or 'log'."
        )
    return LOSSES[name]


def make_response(cells: Cells, loss: Loss, requirements: Requirements) -> tuple[Cells, Response]:
    """Leave out the cells that a loss cannot use, with notes, and return the rest."""
    source = "counts"
    if not loss.counts:
        rates = (
            ("mx", "qx") if (requirements.rate, loss.quantity) == ("mx", "rate") else ("qx", "mx")
        )
        source = next((name for name in rates if name in cells), source)
    quantity = loss.quantity
    if quantity == "rate":
        quantity = "qx" if source == "qx" or (source == "counts" and cells.initial) else "mx"

    cells = cells.noting(*disagreements(cells, source))
    if source == "counts":
        missing = np.isnan(cells["deaths"] + cells["exposure"])
        cells = cells.without(missing, "with missing deaths or exposure")
        cells = cells.without(cells["exposure"] == 0, "with zero exposure")
    else:
        cells = cells.without(np.isnan(cells[source]), f"with a missing {source}")
    is_open = np.isinf(cells.width)
    if quantity == "mx" and requirements.open_below and not (source == "counts" and cells.initial):
        reason = f"whose open group starts at the limiting age, {requirements.open_below:g}"
        cells = cells.without(is_open & (cells.age >= requirements.open_below), reason)
    else:
        cells = cells.without(is_open, "of an open age group, where everyone dies")
    if source == "counts" and (quantity != "mx" or cells.initial):
        excess = cells["deaths"] > cells.initial_exposure
        cells = cells.without(excess, "with more deaths than initial exposure")

    if quantity == "mx":
        observed = cells["mx"] if source == "mx" else cells["deaths"] / cells.central_exposure
    else:
        cells = cells.without(cells.probability(source) >= 1, "with a probability of death of 1")
        observed = cells.probability(source)
        if source == "mx":
            cells = cells.noting(f"loss={loss.name!r} is on q, taken as 1 - exp(-n m).")
    if quantity == "dx" and len(cells):
        observed = observed * _survivors(cells, observed, loss)

    precision = cells.columns.get(WEIGHTS, np.ones(len(cells)))
    cells, used = cells.without(precision == 0, "with weight 0"), precision != 0
    observed, precision = observed[used], precision[used]
    if not len(cells):
        raise DataError(f"No cell is left to fit. {' '.join(cells.notes)}")
    if not loss.takes_zero:
        other = "loss='poisson'" if cells.has_counts else "loss='squared'"
        cells.refuse(
            observed == 0,
            f"loss={loss.name!r} divides by the rate or takes its log, but there are no deaths",
            f"Use {other}, graduate() or group the ages, or leave those rows out.",
        )
    if not observed.any():
        raise DataError("There are no deaths in any fitted cell, so there is nothing to fit.")
    if quantity == "mx" and (high := (observed > 1) & (cells.age < 80)).mean() > 0.1:
        cells = cells.noting(
            f"The central rate is above 1 in {high.sum():,} cells below age 80. Check the units, "
            "and that deaths and exposure are not swapped."
        )
    exposure = np.ones(len(cells))
    if loss.counts:
        exposure = cells.central_exposure if quantity == "mx" else cells.initial_exposure
    return cells, Response(loss, quantity, observed, exposure, precision)


def _survivors(cells: Cells, q: Array, loss: Loss) -> Array:
    """Return the observed S at each cell, with S = 1 at the first fitted age."""
    first = np.diff(cells.table, prepend=-1) != 0
    expected = np.where(first, cells.age.min(), np.roll(cells.age + cells.width, 1))
    cells.refuse(
        ~np.isclose(cells.age, expected),
        f"loss={loss.name!r} needs unbroken ages from one first age, but there is a gap before",
        "Fill it, narrow ages=, or use a loss on q.",
    )
    log_p = np.log1p(-q)
    before = np.cumsum(log_p) - log_p
    return np.exp(before - before[first][np.cumsum(first) - 1])
