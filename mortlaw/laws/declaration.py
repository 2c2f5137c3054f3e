"""How a law declares itself: its parameters, its equation and one function of age."""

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
    """One parameter of a law.

    Parameters
    ----------
    name : str
    meaning : str
        A few words for the catalogue and the printed model.
    typical : tuple of float
        A range of plausible values; the search starts from points within it. If both ends are
        positive the parameter is positive and has a log link; otherwise it is signed.
    bounds : tuple of float, optional
        The range that a fit may not leave. By default a positive parameter may go a millionfold
        past `typical`, and a signed one anywhere.
    optional : bool
        Whether a signed parameter that is typically about 0 drops a term there, so that the
        summary tests it against 0.
    """

    name: str
    meaning: str
    typical: tuple[float, float]
    bounds: tuple[float, float] | None = None
    optional: bool = True

    def __post_init__(self) -> None:
        (low, high), (lower, upper) = self.typical, self.limits
        if not self.name.isidentifier() or self.name == "weight":
            raise MortlawError(f"Name the parameter {self.name!r} with one word, not 'weight'.")
        if not lower <= low < high <= upper or (self.positive and lower <= 0):
            raise MortlawError(
                f"For {self.name!r}, give typical=(low, high) with low < high, inside its bounds; "
                "the lower bound of a positive parameter is above 0."
            )

    @property
    def positive(self) -> bool:
        """Whether the parameter has a log link."""
        return self.typical[0] > 0

    @property
    def limits(self) -> tuple[float, float]:
        """The bounds, or their default."""
        low, high = self.typical
        return self.bounds or ((low / 1e6, high * 1e6) if self.positive else (-np.inf, np.inf))


@dataclass(frozen=True, eq=False)
class Law:
    """The declaration of a mortality law.

    Give one of `hazard`, `log_sf` and `qx`: a function of age and then the parameters in order,
    written with NumPy. Derivatives follow by themselves. Wherever it gives NaN, a negative rate
    or a probability of 1 or more, the law is not valid: fits stay clear, and predictions there
    are refused.

    Parameters
    ----------
    name : str
        The law's name in a formula.
    equation : str
        The definition, as it is printed.
    parameters : sequence of Parameter
    hazard : callable, optional
        The force of mortality.
    log_sf : callable, optional
        The log of survival from birth.
    qx : callable, optional
        The one-year probability of death at whole ages; the force is constant within each year.
    ages : tuple of int
        The ages that the law suits, for the catalogue.
    source : str
        Who proposed it.
    guess : callable, optional
        From a `Sketch` of the data to starting values for some of the parameters, by name.

    Other Parameters
    ----------------
    mode : callable, optional
        The modal age at death, from the parameters; otherwise it is found on a grid.
    variant, options : optional
        A function that returns the law for a formula's options, and the names of those.
    origin : float
        The age from which the law is defined.
    on_observed_survival : bool
        Whether `qx` takes the table's own survivors as a last argument.
    seen_at_birth : tuple of str
        Parameters that only age 0 determines.
    hump : str, optional
        The parameter that is the age of the accident hump.
    hump_shape : tuple of str
        The hump's height, and then the parameters that make it narrower as they grow. With
        these the search can try the hump at other ages.
    ridge : tuple of str, optional
        Two parameters that tend to trade off, and the combination of them that is identified.
    derived : dict
        Functions of the parameters that the summary also shows, by name.
    causes : callable, optional
        From age and the parameters to the terms, by name, in whose ratio the force is shared.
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
            raise MortlawError(f"Define the law {self.name!r} by hazard=, log_sf= or qx=.")

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle  # a law is mostly lambdas, which pickle itself refuses

        return _unpickle, (cloudpickle.dumps(vars(self)),)


def _unpickle(fields: bytes) -> Law:
    return Law(**pickle.loads(fields))


def log_survival(law: Law, x: Array, values: Sequence[Real], start: float) -> Real:
    """Return log survival at ages `x`, up to a constant in each row if `start` is above 0.

    A law without a closed form is integrated from `start`, so it need not be valid before that.
    """
    if law.log_sf:
        return law.log_sf(x, *values)
    if x.ndim == 2 and len(x) > 1:
        return _by_row(law, x, values, start)
    edges = np.union1d(np.append(x, start), np.arange(np.ceil(start), x.max()))
    if len(edges) == 1:
        edges = np.append(edges, start + 1e-9)
    return pick(_integral(law, edges, values), np.searchsorted(edges, x))


def _by_row(law: Law, x: Array, values: Sequence[Real], start: float) -> Real:
    """Integrate each row over its own ages, so that the work grows only with the rows."""
    low, high = x.min(axis=1, keepdims=True) * (start > 0), x.max(axis=1, keepdims=True)
    years = np.floor(low) + np.arange(np.ceil(high - np.floor(low)).max())
    edges = np.hstack([x, years.clip(low, high)])
    order = edges.argsort(axis=1)
    total = _integral(law, np.take_along_axis(edges, order, axis=1), values)
    return pick(total, order.argsort(axis=1)[:, : x.shape[1]])


def _integral(law: Law, edges: Array, values: Sequence[Real]) -> Real:
    """Return minus the hazard from the first of some rising ages to each."""
    starts, lengths = edges[..., :-1], np.diff(edges)
    if law.qx:
        parts = force(law, starts, values) * lengths
    else:
        nodes, weights, panel = panel_rule(starts, np.maximum(lengths, 1e-100), 6)
        first = np.flatnonzero(np.diff(panel, prepend=-1))
        terms = force(law, nodes, values) * weights
        parts = linear(lambda a: np.add.reduceat(a, first, axis=-1), terms)
    return linear(lambda a: -np.cumsum(np.insert(a, 0, 0, axis=-1), axis=-1), parts)


def force(law: Law, x: Array, values: Sequence[Real]) -> Real:
    """Return the force of mortality at ages `x`; NaN where the law is not valid."""
    if law.hazard:
        mu = law.hazard(x, *values)
    elif law.qx:
        mu = -np.log1p(-law.qx(np.floor(x), *values))
    else:
        assert law.log_sf
        step = 1e-5 * np.maximum(x, 1e-3)  # differences in age leave dual parameters intact
        before = np.maximum(x - step, 0)
        mu = (law.log_sf(before, *values) - law.log_sf(x + step, *values)) / (x + step - before)
    return mu + np.where(value_of(mu) >= 0, np.zeros_like(x), np.nan)
