"""The response of a model: the observed rates that a loss compares with the fitted ones.

`make_response` chooses the kind of rate, and leaves out the cells that the loss cannot use.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize, special

from mortlaw._typing import Array
from mortlaw.data.arrays import WEIGHTS
from mortlaw.data.cells import Cells
from mortlaw.errors import DataError, check_choice, counted
from mortlaw.estimation import negbin
from mortlaw.estimation.losses import EXACT, LOSSES, NEGBIN, Loss
from mortlaw.formula import spec
from mortlaw.notes import Note
from mortlaw.tables.rates.agreement import disagreements

#: Below this age a central death rate above 1 suggests a mistake in the data.
_OLDEST_AGE_CHECKED = 80
#: The most times that a constant negative binomial rate and its alpha are estimated in turn.
_MOST_ALTERNATIONS = 100


@dataclass(frozen=True)
class Requirements:
    """What a formula asks of the data.

    Attributes
    ----------
    columns : dict
        The columns that the formula reads, and where in its text each is named.
    losses : tuple of str
        The default loss for data with counts, and the default for data with only rates.
    rate : {"qx", "mx"}
        The rate that least squares fits if the data have both.
    open_below : float
        An open age group is fitted only if it starts below this age.
    shared : tuple, optional
        If given, tables that differ only in their mortality can share one compiled model. The tuple
        holds whatever else that model depends on, and is part of its key in the cache.
    spells : bool
        Whether the model can fit individual lives without summing them into a table.
    """

    columns: dict[str, spec.Place]
    losses: tuple[str, str] = ("poisson", "log")
    rate: str = "mx"
    open_below: float = np.inf
    shared: tuple[Hashable, ...] | None = None
    spells: bool = False


@dataclass(frozen=True, eq=False)
class Response:
    """The observed rates of the fitted cells, with their weights and the loss.

    Attributes
    ----------
    quantity : {"qx", "mx", "dx"}
        The kind of rate that is fitted.
    observed : ndarray
        That quantity in each cell.
    exposure : ndarray
        Central for a Poisson loss, initial for a binomial one, and otherwise 1.
    precision : ndarray
        The user's weights.
    alpha : float
        The dispersion parameter of a negative binomial, once it has been estimated.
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
        """Return a copy whose loss is the negative binomial deviance with the given alpha."""
        loss = LOSSES[NEGBIN]
        if alpha > 0:
            loss = replace(loss, deviance=partial(negbin.deviance, 1 / (alpha * self.exposure)))
        return replace(self, loss=loss, alpha=alpha)

    def counts(self, fitted: Array) -> tuple[Array, Array]:
        """Return each cell's observed deaths, and its expected deaths at the `fitted` rates."""
        return self.observed * self.exposure, fitted * self.exposure

    def loglikeobs(self, fitted: Array) -> Array:
        """Return each cell's log-likelihood at the `fitted` rates.

        Under least squares the residuals are Gaussian, with the variance that maximises it.
        """
        if not self.loss.counts:
            squares = self.precision * self.loss.terms(self.observed, fitted)[0]
            variance = np.maximum(squares.mean(axis=-1, keepdims=True), 1e-300)
            return -(np.log(2 * np.pi * variance / self.precision) + squares / variance) / 2

        deaths, mean = self.counts(fitted)
        if self.loss.name == EXACT:
            return self.precision * (special.xlogy(deaths, fitted) - mean)
        if self.quantity == "mx":  # Poisson if alpha is 0
            return self.precision * negbin.loglikeobs(deaths, mean, self.alpha)
        survivors = self.exposure - deaths
        log_permutations = special.gammaln(self.exposure + 1) - special.gammaln(survivors + 1)
        binomial = log_permutations + special.xlogy(deaths, fitted) + survivors * np.log1p(-fitted)
        return self.precision * (binomial - special.gammaln(deaths + 1))

    def null_llf(self) -> float:
        """Return the greatest log-likelihood of a model in which every cell has the same rate."""
        if self.loss.name == NEGBIN:
            return self._null_llf_of_negbin()
        if self.loss.counts:
            rate = np.average(self.observed, weights=self.weight)
        else:
            rate = self._least_squares_constant()
        return float(self.loglikeobs(np.full(len(self.observed), rate)).sum())

    def _null_llf_of_negbin(self) -> float:
        """Return the negative binomial log-likelihood of a constant rate, with its own alpha."""
        rate, alpha = np.average(self.observed, weights=self.weight), 0.0
        for _ in range(_MOST_ALTERNATIONS):
            deaths, mean = self.counts(rate)
            alpha = negbin.best_alpha(deaths, mean, self.precision)
            previous = rate
            rate = np.average(self.observed, weights=self.weight / (1 + alpha * mean))
            if abs(rate / previous - 1) < 1e-9:
                break
        return float(self.with_alpha(alpha).loglikeobs(rate).sum())

    def _least_squares_constant(self) -> float:
        """Return the constant rate that minimises a least-squares loss."""

        def slope(rate: float) -> float:
            """Return half the derivative of the loss in the constant."""
            fitted = np.full(len(self.observed), rate)
            return float(self.weight @ self.loss.terms(self.observed, fitted)[1])

        # The loss of each cell falls towards its observed rate, so these two bracket the minimum.
        lowest, highest = self.observed.min(), self.observed.max()
        if not slope(lowest) < 0 < slope(highest):  # the rates are equal, up to rounding
            return float(lowest)
        return optimize.brentq(slope, lowest, highest, xtol=1e-300, rtol=1e-12, maxiter=500)


def choose_loss(name: str | None, cells: Cells, requirements: Requirements) -> Loss:
    """Return the named loss, or the default for these cells, after checking that it applies."""
    for_counts, for_rates = requirements.losses
    name = name or (for_counts if cells.has_counts else for_rates)
    check_choice("loss", name, LOSSES)
    if name == EXACT:
        raise DataError(
            "loss='exact' is for individual lives, but these data are a table. Leave out loss=."
        )
    if LOSSES[name].counts and not cells.has_counts:
        raise DataError(
            f"loss={name!r} needs the columns 'deaths' and 'exposure'. If the data have only "
            "rates, use a least-squares loss, such as 'relative' or 'log'."
        )
    return LOSSES[name]


def make_response(cells: Cells, loss: Loss, requirements: Requirements) -> tuple[Cells, Response]:
    """Return the cells that a loss can use, with notes on those left out, and their response."""
    source = _source_of_rates(cells, loss, requirements)
    quantity = loss.quantity
    if quantity == "rate":
        quantity = "qx" if source == "qx" or (source == "counts" and cells.initial) else "mx"

    cells = cells.with_notes(*disagreements(cells, source))
    cells = _cells_with_a_rate(cells, source, quantity, requirements.open_below)
    if quantity == "mx":
        observed = cells["mx"] if source == "mx" else cells["deaths"] / cells.central_exposure
    else:
        observed = cells.probability(source)
        if source == "mx":
            text = (
                f"loss={loss.name!r} needs probabilities of death, and the data give central "
                "rates. They were converted by q = 1 - exp(-n m), which assumes a constant force "
                "of mortality in each interval of n years. To avoid this, give a 'qx' column."
            )
            cells = cells.with_notes(Note("q_derived_from_m", text))
    if quantity == "dx" and len(cells):
        observed = observed * _observed_survival(cells, observed, loss)

    # Cells of weight 0 go last, because the survival to later ages depends on their rates.
    precision = cells.columns.get(WEIGHTS, np.ones(len(cells)))
    used = precision != 0
    cells = cells.drop_with_note(~used, "with weight 0")
    observed, precision = observed[used], precision[used]

    _check_observed(cells, observed, loss)
    if quantity == "mx":
        cells = _note_rates_above_one(cells, observed)
    exposure = np.ones(len(cells))
    if loss.counts:
        exposure = cells.central_exposure if quantity == "mx" else cells.initial_exposure
    return cells, Response(loss, quantity, observed, exposure, precision)


def _source_of_rates(cells: Cells, loss: Loss, requirements: Requirements) -> str:
    """Return where the observed rates come from: the column "qx" or "mx", or else "counts"."""
    if loss.counts:
        return "counts"
    prefers_m = requirements.rate == "mx" and loss.quantity == "rate"
    for name in ("mx", "qx") if prefers_m else ("qx", "mx"):
        if name in cells:
            return name
    return "counts"


def _cells_with_a_rate(cells: Cells, source: str, quantity: str, open_below: float) -> Cells:
    """Leave out, with notes, the cells in which `source` gives no `quantity` that can be fitted."""
    from_counts = source == "counts"
    if from_counts:
        missing = np.isnan(cells["deaths"] + cells["exposure"])
        cells = cells.drop_with_note(missing, "with missing deaths or exposure")
        cells = cells.drop_with_note(cells["exposure"] == 0, "with zero exposure")
    else:
        cells = cells.drop_with_note(np.isnan(cells[source]), f"with a missing {source}")

    is_open = np.isinf(cells.width)
    if quantity == "mx" and open_below and not (from_counts and cells.initial):
        reason = f"whose open age group starts at or above the limiting age, {open_below:g}"
        cells = cells.drop_with_note(is_open & (cells.age >= open_below), reason)
    else:
        cells = cells.drop_with_note(is_open, "of an open age group, where everyone dies")

    if from_counts and (quantity != "mx" or cells.initial):
        excess = cells["deaths"] > cells.initial_exposure
        cells = cells.drop_with_note(excess, "with more deaths than initial exposure")
    if quantity != "mx":
        cells = cells.drop_with_note(
            cells.probability(source) >= 1, "with a probability of death of 1"
        )
    return cells


def _check_observed(cells: Cells, observed: Array, loss: Loss) -> None:
    """Raise a `DataError` if there is nothing to fit, or the loss is undefined in some cell."""
    if not len(cells):
        message = "No cell is left to fit, because none has a rate that the loss can use."
        raise DataError(" ".join([message, *cells.notes]))
    if not loss.takes_zero:
        alternative = "loss='poisson'" if cells.has_counts else "loss='squared'"
        cells.raise_where(
            observed == 0,
            f"loss={loss.name!r} divides by the rate or takes its log, but there are no deaths",
            f"Use {alternative}, which allows a rate of 0. You can also graduate() or group the "
            "ages, or leave those rows out.",
        )
    if not observed.any():
        raise DataError(
            "There are no deaths in any fitted cell, so there is nothing to fit. Check the column "
            "of deaths, and any ages= or years=."
        )


def _note_rates_above_one(cells: Cells, mx: Array) -> Cells:
    """Add a note if more than a tenth of the cells have an implausibly high central rate."""
    implausible = (mx > 1) & (cells.age < _OLDEST_AGE_CHECKED)
    if implausible.mean() <= 0.1:
        return cells
    text = (
        f"The central rate is above 1 in {counted(int(implausible.sum()), 'cell')} below age "
        f"{_OLDEST_AGE_CHECKED}, which is not plausible for people. Check the units, and that "
        "deaths and exposure are not swapped."
    )
    return cells.with_notes(Note("rates_above_one", text))


def _observed_survival(cells: Cells, q: Array, loss: Loss) -> Array:
    """Return the observed probability of surviving from the first fitted age to each cell."""
    starts_table = np.diff(cells.table, prepend=-1) != 0
    expected_age = np.where(starts_table, cells.age.min(), np.roll(cells.age + cells.width, 1))
    cells.raise_where(
        ~np.isclose(cells.age, expected_age),
        f"loss={loss.name!r} needs consecutive ages that start at the same age in every table, "
        "but there is a gap before",
        f"Choose a range without gaps with ages=, or use loss={loss.name.removesuffix('_dx')!r}.",
    )
    log_p = np.log1p(-q)
    log_survival = np.cumsum(log_p) - log_p
    # The running sum covers all tables, so subtract its value at the start of each.
    table = np.cumsum(starts_table) - 1
    return np.exp(log_survival - log_survival[starts_table][table])
