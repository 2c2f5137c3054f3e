"""A law at given parameters, with no data."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import optimize

from mortlaw._typing import Array, Numbers, Params, Values
from mortlaw.data.units import OLDEST
from mortlaw.errors import DataError, MortlawError, listing, suggestion
from mortlaw.formula import spec
from mortlaw.formula.presets import parse
from mortlaw.inference.attrs import with_origin
from mortlaw.laws.algebra import Single
from mortlaw.laws.composite import Composite, compose
from mortlaw.laws.dual import Real, value_of
from mortlaw.laws.textbook import from_textbook
from mortlaw.models.law.causes import Cause, split_into_causes
from mortlaw.models.law.clauses import HAZARD
from mortlaw.models.law.evaluation import AgeCurves, AgeIntervals
from mortlaw.tables import LifeTable
from mortlaw.tables.lifetable.ages_at_death import check_share, late_peak
from mortlaw.tables.lifetable.arguments import broadcast
from mortlaw.tables.lifetable.schedule import MOST_OMEGA, Schedule, check_omega, single_years


class MortalityLaw:
    """A law with a value for each parameter; `law` and a result's `law` method return one.

    Its functions of age take a number or an array, and return the same.

    Attributes
    ----------
    params : pandas.Series
        Every parameter, the last weight and the fixed ones included.
    omega : float
        The limiting age, at which life tables and expectancies stop.
    notes : list of str
        For a fitted law, what puts its rates in doubt.
    """

    def __init__(
        self, curve: AgeCurves, omega: float, first_age: float = 0, notes: Sequence[str] = ()
    ) -> None:
        self._curve, self._first_age, self.omega = curve, first_age, omega
        self._origin, self.notes = curve.law.origin, list(notes)
        # A law with no survival function of its own is summed unit by unit of age.
        closed_form = all(single.law.log_sf for single in curve.law.singles)
        self._oldest = 1e300 if closed_form else 2 * MOST_OMEGA
        names = [slot.name for slot in (*curve.law.parameters, HAZARD)]
        self.params = pd.Series(curve.values[0, 0], names[: curve.values.shape[-1]])
        with_origin(self.params, self._origin)

    def __repr__(self) -> str:
        notes = (f"Note: {note}" for note in self.notes)
        return "\n".join([*self._curve.law.equation(), self.params.to_string(), *notes])

    def _at(self, age: Numbers, function: Callable[[Array], Real]) -> Values:
        x = np.asarray(age, float)
        if (outside := ~((x >= self._origin) & (x <= self._oldest))).any():
            raise DataError(
                f"Age {x[outside].flat[0]:g} is outside the law, which starts at {self._origin:g} "
                f"and is computed up to {self._oldest:g}."
            )
        if not x.size:
            return x
        with np.errstate(all="ignore"):  # what is not valid is refused below
            values = np.ravel(function(x.reshape(1, -1)))
        if np.isnan(values).any():
            raise DataError(
                f"The law is not valid at or before age {x.flat[np.isnan(values).argmax()]:g}: it "
                "meets a pole, a negative rate or a probability above 1. Use other ages or "
                "parameters."
            )
        return values.reshape(x.shape) if x.ndim else float(values[0])

    def _log_ratio(self, start: Array, end: Array) -> Array:
        both = value_of(self._curve.log_sf(np.hstack([start, end]), float(start.min())))
        return np.minimum(both[..., start.shape[1] :] - both[..., : start.shape[1]], 0)

    def sf(self, age: Numbers) -> Values:
        """Return the probability of surviving from birth, or from the law's origin, to `age`."""
        return self._at(age, lambda x: np.exp(self._log_ratio(0 * x + self._origin, x)))

    def hazard(self, age: Numbers) -> Values:
        """Return the force of mortality at `age`."""
        return self._at(age, self._curve.hazard)

    def pdf(self, age: Numbers) -> Values:
        """Return the density of the age at death at `age`."""
        return self.sf(age) * self.hazard(age)

    def qx(self, age: Numbers, width: Numbers = 1) -> Values:
        """Return the probability that a life at `age` dies within `width` years."""
        age, span = np.broadcast_arrays(np.asarray(age, float), np.asarray(width, float))
        if not ((span > 0) & (span <= self._oldest)).all():
            raise DataError("width is a positive, finite number of years.")
        return self._at(age, lambda x: -np.expm1(self._log_ratio(x, x + span.reshape(1, -1))))

    def quantile(self, p: Numbers, age: Numbers | None = None) -> Values:
        """Return the age by which a share of lives have died; like `sf`, it ignores `omega`.

        Parameters
        ----------
        p : float or sequence
            The share, such as 0.9.
        age : float or sequence, optional
            Count the lives that reach this age; by default birth, or the law's origin.
        """
        return broadcast(self._quantile, p=p, age=self._origin if age is None else age)

    def _quantile(self, p: float, age: float) -> float:
        check_share(p)

        def excess(years: float) -> float:
            return float(self.qx(age, years)) - p if years else -p

        near, far, most = 0.0, 1.0, min(self._oldest - age, 1e12)
        while excess(far) < 0:
            if far >= most:
                raise MortlawError(
                    f"Under this law, fewer than {p:.4g} of the lives ever die. Lower p."
                )
            # Short strides, so as not to pass the age at which the law ceases to be valid.
            near, far = far, min(far + 2 if far < OLDEST else 2 * far, most)
        return age + optimize.brentq(excess, near, far, xtol=1e-12)

    def median(self, age: Numbers | None = None) -> Values:
        """Return the median age at death of the lives at `age`; by default from birth."""
        return self.quantile(0.5, age)

    def mode(self) -> float:
        """Return the modal age at death after infancy, or the origin if deaths only fall."""
        origin, singles = self._origin, self._curve.law.singles
        # Under a falling hazard some never die, so the grid ends where most of the others have.
        dying = 1 - float(self.sf(1e6)) if all(s.law.log_sf for s in singles) else 1
        end = float(self.quantile(0.999 * dying))
        if any(single.law.qx for single in singles):  # the density then jumps at each whole age
            return self.life_table(origin, np.ceil(end) + 1).mode()
        ages = np.linspace(
            origin, min(end, 20 * float(self.quantile(dying / 2)) + self.omega), 4000
        )[1:]
        if not (at := late_peak(np.asarray(self.pdf(ages)))):
            return origin
        near = ages[at - 1], ages[min(at + 1, len(ages) - 1)]
        found = optimize.minimize_scalar(
            lambda x: -self.pdf(x), bounds=near, options={"xatol": 1e-9}
        )
        return float(found.x)

    def life_table(self, start: float | None = None, omega: float | None = None) -> LifeTable:
        """Return the law's life table in single years, closed at the limiting age.

        Parameters
        ----------
        start : float, optional
            The first age. By default the law's origin, or the first age that it was fitted on.
        omega : float, optional
            Another limiting age.
        """
        first = max(self._origin, self._first_age) if start is None else start
        self._at(first, lambda x: x)
        check_omega(omega := omega or self.omega)
        age, width = single_years(first, omega)
        hazard, lived = self._curve.integrals(
            AgeIntervals(age[None], width[None], "years", points=8)
        )
        schedule = Schedule.of_integrals(age, width, hazard[0], lived[0], omega)
        return schedule.whole().noting(*self.notes).checked().table()

    def _derived(self, name: str) -> float | None:
        root = self._curve.law.root
        if not isinstance(root, Single) or name not in root.law.derived or "hazard" in self.params:
            return None
        return float(root.law.derived[name](*self.params))

    def mean_life(self) -> float:
        """Return the expected years of life from the origin.

        For the reliability law this is the whole integral; other laws stop at the limiting age.
        """
        origin = self._origin
        return self._derived("mean_life") or float(self.life_table(origin).expectancy(origin))

    def plateau(self) -> float:
        """Return the level B + C that the reliability law's force of mortality approaches."""
        if (level := self._derived("plateau")) is None:
            raise MortlawError("Only the reliability law, by itself, declares a plateau.")
        return level

    def normalised_sf(self, ratio: Numbers) -> Values:
        """Return survival at `ratio` times the mean life, counted from the origin."""
        return self.sf(self._origin + np.asarray(ratio, float) * self.mean_life())

    def _causes(self, ages: Sequence[float], end: float) -> tuple[Array, list[Cause]]:
        edges = np.union1d([*ages, self._origin, end], np.arange(np.ceil(self._origin), end))
        self.sf(edges)
        return edges, split_into_causes(self._curve, edges)

    def components(
        self, ages: Sequence[float] = (0, 18, 65), to: float | None = None
    ) -> pd.DataFrame:
        """Return each component's weight, location, dispersion and partial life expectancies.

        Parameters
        ----------
        ages : sequence of float
            The ages of the expectancies.
        to : float, optional
            The age at which they stop; by default the limiting age.

        Returns
        -------
        pandas.DataFrame
            `component`, `weight`, `m`, `sigma`, and columns such as `e_18_110`. The causes of a
            product or of Heligman-Pollard are first turned into a mixture.
        """
        end, ages = to or self.omega, np.atleast_1d(ages).tolist()
        if not self._origin <= min(ages) <= max(ages) <= end:
            raise DataError(
                f"ages= must lie from {self._origin:g} to {end:g}, not at {listing(ages)}."
            )
        edges, causes = self._causes([*ages, end], max(end, self.omega))
        rows, stop = [], int(np.searchsorted(edges, end))
        for cause in causes:
            remaining = cause.expectancy(stop)
            shape = {k: self.params.get(f"{cause.name}.{k}", np.nan) for k in ("m", "sigma")}
            years = {f"e_{x:g}_{end:g}": remaining[np.searchsorted(edges, x)] for x in ages}
            rows.append({"component": cause.name, "weight": cause.weight} | shape | years)
        return pd.DataFrame(rows)

    def decrements(self, radix: float = 100_000) -> pd.DataFrame:
        """Return the multiple-decrement table.

        Parameters
        ----------
        radix : float
            The lives at the origin.

        Returns
        -------
        pandas.DataFrame
            A row for each `cause` and `age`, with its force `mu`, the probability `qx` of dying of
            it within the year, the lives `lx` that will die of it, their deaths `dx`, its `weight`,
            and their survival function `sx`. Over the causes, `mu`, `qx`, `lx` and `dx` sum to the
            totals.
        """
        edges, causes = self._causes([], self.omega)
        lives = [radix * cause.weight * np.exp(cause.log_sf) for cause in causes]
        total, frames = np.maximum(np.sum(lives, axis=0)[:-1], 1e-300), []
        for cause, lx in zip(causes, lives, strict=True):
            dx = np.maximum(lx[:-1] - lx[1:], 0)
            rates = {"age": edges[:-1], "mu": cause.force[:-1], "qx": dx / total}
            own = {"lx": lx[:-1], "dx": dx, "weight": cause.weight, "sx": np.exp(cause.log_sf[:-1])}
            frames.append(pd.DataFrame({"cause": cause.name} | rates | own))
        return pd.concat(frames, ignore_index=True)


def law(formula: str, params: Params = (), omega: float = 110) -> MortalityLaw:
    """Return a law at given parameters.

    Parameters
    ----------
    formula : str
        The left side of a formula, such as "weibull + gompertz" or "gompertz(m=85, sigma=10)".
    params : dict, Series or sequence
        Values by name, as in a result's `params`, or in that order. The law's name may be left off
        where there is no doubt, and so may the last weight. A result's `params` remember the age
        that a reliability law starts from; with other values, write `reliability(origin=30)`.
        `gompertz` and `makeham` also take the A, B and c of the textbooks' mu(x) = A + B c^x.
    omega : float
        The limiting age.

    Examples
    --------
    >>> round(law("gompertz", {"m": 85, "sigma": 10}).sf(85), 3)
    0.368
    """
    parsed = parse(formula)
    if isinstance(parsed.model, spec.Predictor) or parsed.columns:
        raise parsed.place.error(
            "law() takes the laws alone, with no effects. For a fit, use result.law(year=...)."
        )
    check_omega(omega)
    composite = compose(
        parsed.model, params.attrs.get("origin", 0) if isinstance(params, pd.Series) else 0
    )
    if composite.on_observed_survival:
        raise parsed.place.error("survival=observed needs data. Use plain 'reliability'.")
    values = _values(composite, params)
    notes = []
    unstated = not composite.origin and "origin" not in formula
    if unstated and any("origin" in single.law.options for single in composite.singles):
        notes.append(
            "Survival counts from age 0. For parameters that were fitted from a later age, write "
            "it, as in reliability(origin=30)."
        )
    return MortalityLaw(AgeCurves(composite, values[None, None]), omega, notes=notes)


def _values(composite: Composite, params: Params) -> Array:
    slots = composite.parameters
    free = [slot.name for slot in slots if slot.free]
    if not isinstance(params, Mapping | pd.Series):
        if len(params := np.atleast_1d(params)) != len(free):
            raise MortlawError(
                f"The law takes {len(free)} values ({listing(free, 40)}), not {len(params)}."
            )
        params = dict(zip(free, params, strict=True))
    given = {}
    for key, value in from_textbook(composite, dict(params)).items():
        matches = [slot.name for slot in slots if key in (slot.name, slot.symbol)]
        if key == "alpha" and not matches:  # a negative binomial's, which is no part of the law
            continue
        if len(matches) != 1:
            raise MortlawError(
                f"The law has no one parameter {key!r}. {suggestion(key, matches or free)}"
            )
        given[matches[0]] = float(value)
    if missing := [name for name in free if name not in given]:
        raise MortlawError(f"Give a value for {listing(missing, 40)}.")

    values = np.array([given.get(s.name, np.nan) if s.fixed is None else s.fixed for s in slots])
    for index, slot in enumerate(slots):
        if slot.derived:
            rivals = [each.mixture == slot.mixture and each is not slot for each in slots]
            values[index] = 1 - values[rivals].sum()
        if abs(given.get(slot.name, values[index]) - values[index]) > 1e-6:
            why = "the weights must sum to 1" if slot.derived else "the formula fixes it"
            raise MortlawError(
                f"{slot.name} is {given[slot.name]:g}, but {why}, so it must be {values[index]:g}."
            )
    for slot, value in zip(slots, values, strict=True):
        may_vanish = bool(slot.mixture) or slot.bounds[0] <= 1e-12
        too_low = slot.positive and (value < 0 or (value == 0 and not may_vanish))
        if too_low or not np.isfinite(value):
            raise MortlawError(
                f"{slot.name} must be {'positive' if slot.positive else 'finite'}, not {value:g}."
            )
        if not slot.allows(value):
            raise MortlawError(f"{slot.name} is {value:g}, outside its bounds {list(slot.bounds)}.")
    return values
