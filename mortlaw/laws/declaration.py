"""`Law` and `Parameter`, which declare a law of mortality.

A declaration gives one function of age: the hazard, log survival or q. `log_survival` and `force`
compute the others from it.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from mortlaw._typing import Array, Values
from mortlaw.errors import MortlawError
from mortlaw.laws.dual import Real, linear, pick, value_of
from mortlaw.laws.quadrature import panel_rule
from mortlaw.laws.sketch import Sketch


@dataclass(frozen=True)
class Parameter:
    """The declaration of one parameter of a law.

    Parameters
    ----------
    name : str
        One word, by which formulas and results refer to the parameter.
    meaning : str
        A few words that the printed model shows beside the name.
    typical : tuple of float
        A range of plausible values, from which the search takes its starts. If both ends are
        positive, the parameter is positive and has a log link. Otherwise it may have either sign.
    bounds : tuple of float, optional
        The range that an estimate cannot leave. By default a positive parameter may go a factor of
        a million past `typical`, and a signed one has no bounds.
    optional : bool, default True
        Whether a value of 0 removes a term from the law. If so, and `typical` includes 0, the
        summary tests the parameter against 0.

    Examples
    --------
    >>> from mortlaw.laws import Parameter
    >>> slope = Parameter("b", "rate of ageing", typical=(0.07, 0.13), bounds=(0.001, 1))
    >>> slope.positive
    True
    """

    name: str
    meaning: str
    typical: tuple[float, float]
    bounds: tuple[float, float] | None = None
    optional: bool = True

    def __post_init__(self) -> None:
        low, high = self.typical
        lower, upper = self.limits
        if not self.name.isidentifier() or self.name == "weight":
            raise MortlawError(
                f"A parameter cannot be named {self.name!r}. Use one word of letters, digits and "
                "underscores, other than 'weight'."
            )
        if not lower <= low < high <= upper or (self.positive and lower <= 0):
            raise MortlawError(
                f"The ranges of {self.name!r} are not consistent. Give typical=(low, high) with "
                "low < high, inside its bounds. If low is above 0, the lower bound must be too."
            )

    @property
    def positive(self) -> bool:
        """Whether the parameter has a log link."""
        return self.typical[0] > 0

    @property
    def limits(self) -> tuple[float, float]:
        """The `bounds`, or the default bounds if none were given."""
        low, high = self.typical
        return self.bounds or ((low / 1e6, high * 1e6) if self.positive else (-np.inf, np.inf))


@dataclass(frozen=True, eq=False)
class Law:
    """The declaration of a law of mortality, which `register` makes available in formulas.

    Give one of `hazard`, `log_sf` and `qx`. Each is a function of age and then of the parameters in
    order, written with NumPy. Its derivatives are computed automatically. The law is not valid
    wherever it gives NaN, a negative rate, or a probability of 1 or more. Fits avoid such
    parameters, and predictions at such ages are refused.

    Parameters
    ----------
    name : str
        The law's name in a formula.
    equation : str
        The definition, as it is printed in a summary.
    parameters : sequence of Parameter
        The parameters, in the order in which the function takes them.
    hazard : callable, optional
        The force of mortality.
    log_sf : callable, optional
        The log of survival from birth.
    qx : callable, optional
        The one-year probability of death at whole ages. The force is constant within each year.
    ages : tuple of int, default (0, 110)
        The ages that the law suits, for the catalogue.
    source : str, default ""
        The author and year, for the catalogue.
    guess : callable, optional
        A function from a `Sketch` of the crude rates to starting values for some of the
        parameters, by name.

    Other Parameters
    ----------------
    mode : callable, optional
        The modal age at death, as a function of the parameters. By default it is found on a grid.
    variant : callable, optional
        A function that takes a formula's options as keywords, and returns the `Law` for them.
    options : tuple of str, default ()
        The names of those options.
    origin : float, default 0
        The age from which the law is defined.
    on_observed_survival : bool, default False
        Whether `qx` takes the table's observed cumulative hazard as a last argument.
    seen_at_birth : tuple of str, default ()
        The parameters that only age 0 determines.
    hump : str, optional
        The parameter that is the age of the accident hump.
    hump_shape : tuple of str, default ()
        The hump's height, and then the parameters that make it narrower as they grow. With these
        the search can try the hump at other ages.
    ridge : tuple of str, optional
        Two parameters that tend to be collinear, and the combination of them that is identified.
    derived : dict, optional
        Functions of the parameters that the summary also shows, by name.
    causes : callable, optional
        A function from age and the parameters to a dict of terms. The force of mortality is
        divided among these causes in proportion to the terms.

    Examples
    --------
    >>> import numpy as np
    >>> from mortlaw.laws import Law, Parameter
    >>> exponential = Law(
    ...     "exponential",
    ...     "mu(x) = a exp(b x)",
    ...     [Parameter("a", "level", (1e-6, 1e-3)), Parameter("b", "slope", (0.07, 0.13))],
    ...     hazard=lambda x, a, b: a * np.exp(b * x),
    ... )
    >>> [parameter.name for parameter in exponential.parameters]
    ['a', 'b']
    """

    name: str
    equation: str
    parameters: Sequence[Parameter]
    _: KW_ONLY
    hazard: Callable[..., Real] | None = None
    log_sf: Callable[..., Real] | None = None
    qx: Callable[..., Real] | None = None
    ages: tuple[int, int] = (0, 110)
    source: str = ""
    guess: Callable[[Sketch], Mapping[str, Values]] | None = field(default=None, repr=False)
    mode: Callable[..., Array] | None = field(default=None, repr=False)
    variant: Callable[..., Law] | None = field(default=None, repr=False)
    options: tuple[str, ...] = ()
    origin: float = 0.0
    on_observed_survival: bool = False
    seen_at_birth: tuple[str, ...] = ()
    hump: str | None = None
    hump_shape: tuple[str, ...] = ()
    ridge: tuple[str, str, str] | None = None
    derived: Mapping[str, Callable[..., Array]] = field(default_factory=dict, repr=False)
    causes: Callable[..., dict[str, Real]] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        names = [parameter.name for parameter in self.parameters]
        if not names or len(set(names)) < len(names):
            raise MortlawError(f"The law {self.name!r} needs parameters, each with its own name.")
        if not (self.hazard or self.log_sf or self.qx):
            raise MortlawError(
                f"The law {self.name!r} has no function of age. Give hazard=, log_sf= or qx=."
            )

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle  # a law holds lambdas, which the standard pickle refuses

        return _unpickle, (cloudpickle.dumps(vars(self)),)


def _unpickle(fields: bytes) -> Law:
    """Rebuild a law from its pickled fields."""
    return Law(**pickle.loads(fields))


def log_survival(law: Law, x: Array, values: Sequence[Real], start: float) -> Real:
    """Return log survival at ages `x`, up to a constant in each row if `start` is above 0.

    `x` has one row that all covariate patterns share, or a row for each. A law with no closed form
    is integrated from `start`, so it need not be valid at younger ages.
    """
    if law.log_sf:
        return law.log_sf(x, *values)
    if x.ndim == 2 and len(x) > 1:
        return _log_survival_by_row(law, x, values, start)
    edges = np.union1d(np.append(x, start), np.arange(np.ceil(start), x.max()))
    if len(edges) == 1:
        edges = np.append(edges, start + 1e-9)
    return pick(_integrate_hazard(law, edges, values), np.searchsorted(edges, x))


def _log_survival_by_row(law: Law, x: Array, values: Sequence[Real], start: float) -> Real:
    """Return log survival, with each row integrated only over the range of its own ages."""
    high = x.max(axis=1, keepdims=True)
    low = x.min(axis=1, keepdims=True) if start > 0 else np.zeros_like(high)
    years = np.floor(low) + np.arange(np.ceil(high - np.floor(low)).max())
    edges = np.hstack([x, years.clip(low, high)])
    order = edges.argsort(axis=1)
    total = _integrate_hazard(law, np.take_along_axis(edges, order, axis=1), values)
    return pick(total, order.argsort(axis=1)[:, : x.shape[1]])


def _integrate_hazard(law: Law, edges: Array, values: Sequence[Real]) -> Real:
    """Return minus the integral of the hazard from the first of some rising ages to each one."""
    starts = edges[..., :-1]
    lengths = np.diff(edges)
    if law.qx:
        cum_hazards = force(law, starts, values) * lengths
    else:
        nodes, weights, panel = panel_rule(starts, np.maximum(lengths, 1e-100), 6)
        first = np.flatnonzero(np.diff(panel, prepend=-1))
        terms = force(law, nodes, values) * weights
        cum_hazards = linear(lambda a: np.add.reduceat(a, first, axis=-1), terms)
    return linear(lambda a: -np.cumsum(np.insert(a, 0, 0, axis=-1), axis=-1), cum_hazards)


def force(law: Law, x: Array, values: Sequence[Real]) -> Real:
    """Return the force of mortality at ages `x`; NaN where the law is not valid."""
    if law.hazard:
        mu = law.hazard(x, *values)
    elif law.qx:
        mu = -np.log1p(-law.qx(np.floor(x), *values))
    else:
        assert law.log_sf
        # A central difference in age keeps the exact derivatives in the parameters.
        step = 1e-5 * np.maximum(x, 1e-3)
        before = np.maximum(x - step, 0)
        mu = (law.log_sf(before, *values) - law.log_sf(x + step, *values)) / (x + step - before)
    return mu + np.where(value_of(mu) >= 0, np.zeros_like(x), np.nan)
