"""What inference asks of a model after it is fitted: life tables, notes, and rates for lives.

A model inherits from the protocols that it can answer. Each function here gives the default for a
model that does not.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from mortlaw._typing import Array
from mortlaw.data.arrays import TableRows
from mortlaw.data.cells import Cells
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.mean_function import MeanFunction
from mortlaw.tables.lifetable.schedule import Schedule
from mortlaw.tables.rates.conventions import as_force


class HasSchedules(ABC):
    """A model that builds its own life tables, as a law does from exact integrals."""

    @abstractmethod
    def schedule(self, fit: Fit, theta: Array, rows: TableRows) -> Schedule:
        """Return the tables in `rows` at each of a batch of `theta`, one `theta` after another."""


def model_schedule(fit: Fit, theta: Array, rows: TableRows) -> Schedule:
    """Return the tables in `rows` at each of a batch of `theta`; by default from `rates`."""
    if isinstance(fit.model, HasSchedules):
        return fit.model.schedule(fit, theta, rows)
    quantity = fit.problem.response.quantity
    rates = fit.model.rates(theta, rows.columns, quantity)[0].reshape(-1, len(rows.age))
    force = as_force(rates, quantity, rows.width)
    return Schedule.from_rates(rows.age, rows.width, force, fit.problem.options.omega, quantity)


class HasSpellRates(ABC):
    """A model in continuous age, which has a rate for any spell of a life."""

    @abstractmethod
    def mean_on_spells(self, spells: Cells) -> MeanFunction:
        """Return the mean force of mortality in each spell, as a function of `theta`."""


def mean_on_spells(fit: Fit, spells: Cells) -> MeanFunction:
    """Return the mean force of mortality in each spell, under a model in continuous age."""
    assert isinstance(fit.model, HasSpellRates)
    return fit.model.mean_on_spells(spells)


@dataclass(frozen=True)
class ModelNotes:
    """The notes on a fit that only its kind of model can write, sorted by what they bear on.

    Attributes
    ----------
    bounds : dict
        From each element of `theta` that is at a bound to a phrase that describes the bound.
    on_identification : list of str
        Notes on parameters that the fitted ages cannot identify.
    on_estimates : list of str
        Notes on what the estimates mean.
    on_rates : list of str
        Notes that are passed on to every table and prediction made from the fit.
    on_forecasts : list of str
        Notes that are passed on to a forecast alone.
    on_terms : list of str
        Notes on how the formula's terms were coded for these data.
    remedy : str
        What to try if the fit did not converge.
    """

    bounds: Mapping[int, str] = field(default_factory=dict)
    on_identification: Sequence[str] = ()
    on_estimates: Sequence[str] = ()
    on_rates: Sequence[str] = ()
    on_forecasts: Sequence[str] = ()
    on_terms: Sequence[str] = ()
    remedy: str = "a smaller model, other ages, or fixing a parameter"


class HasNotes(ABC):
    """A model that writes notes of its own on a fit."""

    @abstractmethod
    def write_notes(self, fit: Fit) -> ModelNotes:
        """Return the notes on one fit."""


#: The notes of each fit that still exists, since every table and prediction asks for them again.
_WRITTEN_NOTES: WeakKeyDictionary[Fit, ModelNotes] = WeakKeyDictionary()


def model_notes(fit: Fit) -> ModelNotes:
    """Return the notes that a fit's model writes on it; by default there are none."""
    if not isinstance(fit.model, HasNotes):
        return ModelNotes()
    if fit not in _WRITTEN_NOTES:
        _WRITTEN_NOTES[fit] = fit.model.write_notes(fit)
    return _WRITTEN_NOTES[fit]
