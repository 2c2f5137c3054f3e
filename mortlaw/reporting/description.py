"""What a summary asks of a model: its equation, derived quantities, and changes over time.

A model inherits from the protocols here that it can answer.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mortlaw._typing import Level
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.specification import Specification


class ParameterSeries(NamedTuple):
    """The parameters in `span`, one for each of some ages, years or cohorts (the `levels`).

    A summary gives the whole series one line.
    """

    name: str
    levels: list[Level]
    span: slice


@dataclass(frozen=True)
class Description:
    """A model's equation and parameters, as they are printed.

    Attributes
    ----------
    equation : list of str
        The lines of its equation.
    parameters : list of list of str
        The name of each parameter or series, and a remark on it.
    series : sequence of ParameterSeries
        The parameters that a summary condenses to one line.
    components : sequence of str
        For each parameter, the part of the model that it belongs to. It may be empty.
    """

    equation: list[str]
    parameters: list[list[str]]
    series: Sequence[ParameterSeries] = ()
    components: Sequence[str] = ()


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
    """A function of the parameters, with its standard error.

    `kind` is its domain: "real", "positive" or "weight". `component` is as in `Description`.
    """

    name: str
    value: float
    standard_error: float
    kind: str
    component: str = ""


class HasDerivedQuantities(ABC):
    """A model whose summary lists functions of the parameters, such as a mixture's last weight."""

    @abstractmethod
    def derived_quantities(self, fit: Fit) -> Iterable[DerivedQuantity]:
        """Return the value and standard error of each such function, at the estimate."""


class ValueInTime(NamedTuple):
    """The estimate of a parameter at one time, such as `gompertz.m` in 1974.

    `time` is None if the parameter is the same at all times. If the standard error is NaN,
    `remark` may give the reason, such as "at bound".
    """

    time: Level | None
    value: float
    standard_error: float
    remark: str = ""


@dataclass(frozen=True)
class ParameterChange:
    """How one parameter changes between the first and the last fitted time, in one group.

    Attributes
    ----------
    group : str
        The values of the other covariates, such as "sex=male". It is empty if there are none.
    component, symbol : str
        The two halves of the parameter's name, such as "gompertz" and "m".
    kind : str
        The parameter's domain: "real", "positive" or "weight".
    values : list of ValueInTime
        The first and the last value, or a single value if the parameter is constant.
    halfway : float
        The time by which half of the change between those values has happened, or NaN.
    """

    group: str
    component: str
    symbol: str
    kind: str
    values: list[ValueInTime]
    halfway: float


@dataclass(frozen=True)
class ChangesOverTime:
    """The table with which the summary of a model that moves over time begins.

    Attributes
    ----------
    column : str
        The covariate that stands for time, such as "year".
    changes : list of ParameterChange
        One for each group and parameter.
    footnotes : list of str
        Sentences that explain the table.
    """

    column: str
    changes: list[ParameterChange]
    footnotes: list[str]


class HasChangesOverTime(ABC):
    """A model whose parameters may move over time."""

    @abstractmethod
    def changes_over_time(self, fit: Fit) -> ChangesOverTime | None:
        """Return the parameters at the first and last fitted time, or None if none moves."""
