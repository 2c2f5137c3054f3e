"""What a summary asks of a model: its equation, and the quantities that follow from it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mortlaw._typing import Level
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.specification import Specification


class ParameterSeries(NamedTuple):
    """Parameters for each level of age, year or cohort, to which a summary gives one line."""

    name: str
    levels: list[Level]
    span: slice


@dataclass(frozen=True)
class Description:
    """A model in words.

    Attributes
    ----------
    equation : list of str
        The lines of its equation.
    parameters : list of list of str
        The name of each parameter or series, and a remark on it.
    series : sequence of ParameterSeries
        The parameters that a summary condenses.
    """

    equation: list[str]
    parameters: list[list[str]]
    series: Sequence[ParameterSeries] = ()


class HasDescription(ABC):
    """A model that can state its equation."""

    @abstractmethod
    def describe(self) -> Description:
        """Return the equation, and what each parameter means."""


def model_description(model: Specification) -> Description:
    """Return a model's description; by default, only the names of its parameters."""
    if isinstance(model, HasDescription):
        return model.describe()
    return Description([], [[name, ""] for name in model.names])


class DerivedQuantity(NamedTuple):
    """A function of the parameters, with its standard error and its domain."""

    name: str
    value: float
    standard_error: float
    kind: str


class HasDerivedQuantities(ABC):
    """A model whose summary lists functions of the parameters, such as a mixture's last weight."""

    @abstractmethod
    def derived_quantities(self, fit: Fit) -> Iterable[DerivedQuantity]:
        """Return those functions at the estimate."""
