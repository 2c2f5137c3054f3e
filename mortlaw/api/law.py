"""`MortalityLaw`, a law with a value for each parameter, and `law`, which makes one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import optimize

from mortlaw._typing import Array, Numbers, Params, Values
from mortlaw.data.units import MAX_HUMAN_AGE
from mortlaw.errors import DataError, MortlawError, listing, suggestion
from mortlaw.formula import spec
from mortlaw.formula.presets import parse
from mortlaw.inference.attrs import with_origin
from mortlaw.laws.algebra import Single
from mortlaw.laws.composite import Composite, LawParameter, compose
from mortlaw.laws.dual import Real, value_of
from mortlaw.laws.textbook import from_textbook
from mortlaw.models.law.causes import Cause, split_into_causes
from mortlaw.models.law.clauses import HAZARD
from mortlaw.models.law.evaluation import AgeCurves, AgeIntervals
from mortlaw.notes import Note
from mortlaw.tables import LifeTable
from mortlaw.tables.lifetable.ages_at_death import adult_peak, check_quantile_level
from mortlaw.tables.lifetable.arguments import broadcast
from mortlaw.tables.lifetable.schedule import MAX_OMEGA, Schedule, check_omega, single_years

_ASSUMED_ORIGIN = Note(
    "origin_assumed",
    "The reliability law is assumed to start at age 0. If these parameters were fitted from a "
    "later age, its rates are wrong: give that age, as in reliability(origin=30).",
)


class MortalityLaw:
    """A law of mortality with a value for each parameter.

    Get one from `mortlaw.law`, or from the `law` method of a fit. Its functions of age return a
    number for a number, and an array for an array.

    Attributes
    ----------
    params : pandas.Series
        Every parameter, including a mixture's last weight and any fixed parameters.
    omega : float
        The limiting age, at which life tables and life expectancies stop.
    notes : list of str
        Any reasons to doubt the law's rates.

    Examples
    --------
    >>> import mortlaw as ml
    >>> fitted = ml.fit("gompertz", ml.datasets.load("us_1979"), ages=(40, 90)).law()
    >>> round(fitted.mode())
    82
    """

    def __init__(
        self, curve: AgeCurves, omega: float, first_age: float = 0, notes: Sequence[str] = ()
    ) -> None:
        self._curve = curve
        self._first_age = first_age
        self._origin = curve.law.origin
        # A law with no closed form is integrated year by year, which limits its ages.
        self._max_age = 1e300 if curve.law.has_closed_form else 2 * MAX_OMEGA
        self.omega = omega
        self.notes = list(notes)
        values = curve.values[0, 0]
        names = [parameter.name for parameter in (*curve.law.parameters, HAZARD)]
        self.params = pd.Series(values, names[: len(values)])
        with_origin(self.params, self._origin)

    def __repr__(self) -> str:
        notes = (f"Note: {note}" for note in self.notes)
        return "\n".join([*self._curve.law.equation(), self.params.to_string(), *notes])

    def _check_ages(self, x: Array) -> None:
        """Refuse ages at which the law cannot be evaluated."""
        outside = ~((x >= self._origin) & (x <= self._max_age))
        if outside.any():
            limit = "" if self._curve.law.has_closed_form else f" and stops at {self._max_age:g}"
            raise DataError(
                f"Age {x[outside].flat[0]:g} is outside the law, which starts at "
                f"{self._origin:g}{limit}. Give finite ages within its range."
            )

    def _evaluate(self, function: Callable[[Array], Real], age: Numbers) -> Values:
        """Apply a function of a row of ages, and return its values in the shape of `age`."""
        x = np.asarray(age, float)
        self._check_ages(x)
        if not x.size:
            return x
        with np.errstate(all="ignore"):  # values that are not valid are refused below
            values = np.ravel(function(x.reshape(1, -1)))
        if np.isnan(values).any():
            raise DataError(
                f"The law is not valid at or before age {x.flat[np.isnan(values).argmax()]:g}: its "
                "hazard is infinite or negative there, or its probability of death is above 1. "
                "Use other ages or other parameters."
            )
        return values.reshape(x.shape) if x.ndim else float(values[0])

    def _log_survival_between(self, start: Array, end: Array) -> Array:
        """Return ln(S(end) / S(start)) for two rows of ages."""
        log_sf = value_of(self._curve.log_sf(np.hstack([start, end]), float(start.min())))
        count = start.shape[1]
        return np.minimum(log_sf[..., count:] - log_sf[..., :count], 0)

    def sf(self, age: Numbers) -> Values:
        """Return the survival function S(x), from birth or from the law's origin.

        Parameters
        ----------
        age : float or sequence of float
            The exact ages.

        Returns
        -------
        float or ndarray
            The probability of surviving to each age.

        Examples
        --------
        >>> import mortlaw as ml
        >>> ml.law("gompertz(m=85, sigma=10)").sf([65, 85]).round(3)
        array([0.874, 0.368])
        """

        def survival(x: Array) -> Array:
            """Return S at a row of ages."""
            return np.exp(self._log_survival_between(np.full_like(x, self._origin), x))

        return self._evaluate(survival, age)

    def hazard(self, age: Numbers) -> Values:
        """Return the force of mortality mu(x).

        Parameters
        ----------
        age : float or sequence of float
            The exact ages.

        Returns
        -------
        float or ndarray
            The force of mortality at each age, per year.

        Examples
        --------
        >>> import mortlaw as ml
        >>> ml.law("gompertz(m=85, sigma=10)").hazard(85)
        0.1
        """
        return self._evaluate(self._curve.hazard, age)

    def pdf(self, age: Numbers) -> Values:
        """Return the density of the age at death, S(x) mu(x).

        Parameters
        ----------
        age : float or sequence of float
            The exact ages.

        Returns
        -------
        float or ndarray
            The density at each age.

        Examples
        --------
        >>> import mortlaw as ml
        >>> round(ml.law("gompertz(m=85, sigma=10)").pdf(85), 4)
        0.0368
        """
        return self.sf(age) * self.hazard(age)

    def qx(self, age: Numbers, width: Numbers = 1) -> Values:
        """Return the probability of dying within `width` years, 1 - S(x + width) / S(x).

        Parameters
        ----------
        age : float or sequence of float
            The exact ages of the lives.
        width : float or sequence of float, default 1
            The length of the interval, in years.

        Returns
        -------
        float or ndarray
            The probability of death for each age and width.

        Examples
        --------
        >>> import mortlaw as ml
        >>> ml.law("gompertz(m=85, sigma=10)").qx(65, width=[1, 10]).round(4)
        array([0.0141, 0.2075])
        """
        age, widths = np.broadcast_arrays(np.asarray(age, float), np.asarray(width, float))
        if not ((widths > 0) & (widths <= self._max_age)).all():
            raise DataError("width must be a positive, finite number of years.")

        def probability(x: Array) -> Array:
            """Return q at a row of ages."""
            return -np.expm1(self._log_survival_between(x, x + widths.reshape(1, -1)))

        return self._evaluate(probability, age)

    def quantile(self, p: Numbers, age: Numbers | None = None) -> Values:
        """Return the age by which a share of the lives have died. It ignores the limiting age.

        Parameters
        ----------
        p : float or sequence of float
            The share, between 0 and 1.
        age : float or sequence of float, optional
            Count only the lives that reach this age. The default is birth, or the law's origin.

        Returns
        -------
        float or ndarray
            The quantile of the age at death, for each share and age.

        Examples
        --------
        >>> import mortlaw as ml
        >>> round(ml.law("gompertz(m=85, sigma=10)").quantile(0.9, age=65), 1)
        93.9
        """
        return broadcast(self._quantile, p=p, age=self._origin if age is None else age)

    def _quantile(self, p: float, age: float) -> float:
        """Return one quantile, by bracketing the remaining lifetime and then Brent's method."""
        check_quantile_level(p)

        def excess_deaths(years: float) -> float:
            """Return the share that dies within `years`, minus `p`."""
            return float(self.qx(age, years)) - p if years else -p

        low, high = 0.0, 1.0
        longest = min(self._max_age - age, 1e12)
        while excess_deaths(high) < 0:
            if high >= longest:
                raise MortlawError(
                    f"Under this law, a share of less than {p:.4g} of the lives ever die, so this "
                    "quantile does not exist. Lower p."
                )
            # Short steps avoid passing the age at which the law stops being valid.
            low = high
            high = min(high + 2 if high < MAX_HUMAN_AGE else 2 * high, longest)
        return age + optimize.brentq(excess_deaths, low, high, xtol=1e-12)

    def median(self, age: Numbers | None = None) -> Values:
        """Return the median age at death.

        Parameters
        ----------
        age : float or sequence of float, optional
            Count only the lives that reach this age. The default is birth, or the law's origin.

        Returns
        -------
        float or ndarray
            The age by which half of those lives have died.

        Examples
        --------
        >>> import mortlaw as ml
        >>> round(ml.law("gompertz(m=85, sigma=10)").median(), 1)
        81.3
        """
        return self.quantile(0.5, age)

    def mode(self) -> float:
        """Return the modal age at death, leaving out the peak in infancy.

        Returns
        -------
        float
            The age at which the density of deaths peaks, or the law's origin if it only falls.

        Examples
        --------
        >>> import mortlaw as ml
        >>> round(ml.law("gompertz(m=85, sigma=10)").mode(), 1)
        85.0
        """
        law = self._curve.law
        # Under a falling hazard some lives never die, so the grid covers most of those who do.
        share_dying = 1 - float(self.sf(1e6)) if law.has_closed_form else 1
        end = float(self.quantile(0.999 * share_dying))
        if any(single.law.qx for single in law.singles):  # the density jumps at each whole age
            return self.life_table(self._origin, np.ceil(end) + 1).mode()

        end = min(end, 20 * float(self.quantile(share_dying / 2)) + self.omega)
        ages = np.linspace(self._origin, end, 4000)[1:]
        peak = adult_peak(np.asarray(self.pdf(ages)))
        if not peak:
            return self._origin
        bracket = ages[peak - 1], ages[min(peak + 1, len(ages) - 1)]
        refined = optimize.minimize_scalar(
            lambda x: -self.pdf(x), bounds=bracket, options={"xatol": 1e-9}
        )
        return float(refined.x)

    def life_table(self, start: float | None = None, omega: float | None = None) -> LifeTable:
        """Return the law's life table in single years, closed at the limiting age.

        Parameters
        ----------
        start : float, optional
            The first age. The default is the law's origin, or the first age that it was fitted to.
        omega : float, optional
            The limiting age. The default is the law's `omega`.

        Returns
        -------
        LifeTable
            The table, with the years lived in each interval integrated from the law.

        Examples
        --------
        >>> import mortlaw as ml
        >>> table = ml.law("gompertz(m=85, sigma=10)").life_table()
        >>> round(table.expectancy(65), 1)
        17.8
        """
        first = max(self._origin, self._first_age) if start is None else start
        self._check_ages(np.asarray(first, float))
        omega = omega or self.omega
        check_omega(omega)
        age, width = single_years(first, omega)
        intervals = AgeIntervals(age[None], width[None], "years", points=8)
        cum_hazard, lived = self._curve.cum_hazard_and_years_lived(intervals)
        schedule = Schedule.from_integrals(age, width, cum_hazard[0], lived[0], omega)
        return schedule.to_end_of_life().with_notes(*self.notes).checked().table()

    def _declared_quantity(self, name: str) -> float | None:
        """Return a quantity that a single, unmultiplied law declares, or None if it has none."""
        root = self._curve.law.root
        if not isinstance(root, Single) or name not in root.law.derived or "hazard" in self.params:
            return None
        return float(root.law.derived[name](*self.params))

    def mean_life(self) -> float:
        """Return the life expectancy at birth, or at the law's origin.

        Returns
        -------
        float
            The expected years of life. For the reliability law the integral runs over all ages.
            For other laws it stops at the limiting age.

        Examples
        --------
        >>> import mortlaw as ml
        >>> round(ml.law("gompertz(m=85, sigma=10)").mean_life(), 1)
        79.2
        """
        if declared := self._declared_quantity("mean_life"):
            return declared
        return float(self.life_table(self._origin).expectancy(self._origin))

    def plateau(self) -> float:
        """Return the level that the reliability law's force of mortality approaches at old ages.

        Returns
        -------
        float
            The sum B + C. Any other law raises a `MortlawError`.

        Examples
        --------
        >>> import mortlaw as ml
        >>> law = ml.law("reliability(origin=30)", {"A": 0.1, "B": 0.001, "C": 0.9, "D": 1})
        >>> round(law.plateau(), 3)
        0.901
        """
        level = self._declared_quantity("plateau")
        if level is None:
            raise MortlawError(
                "Only the reliability law, used alone, has a plateau. For another law, evaluate "
                "hazard() at old ages."
            )
        return level

    def normalised_sf(self, ratio: Numbers) -> Values:
        """Return survival on a time scale whose unit is `mean_life`, to compare shapes of curves.

        Parameters
        ----------
        ratio : float or sequence of float
            The time since birth or since the law's origin, as a multiple of `mean_life`.

        Returns
        -------
        float or ndarray
            The probability of surviving for each of those times.

        Examples
        --------
        >>> import mortlaw as ml
        >>> round(ml.law("gompertz(m=85, sigma=10)").normalised_sf(1), 2)
        0.57
        """
        return self.sf(self._origin + np.asarray(ratio, float) * self.mean_life())

    def _causes(self, ages: Sequence[float], end: float) -> tuple[Array, list[Cause]]:
        """Return the whole ages up to `end` together with `ages`, and the causes at those ages."""
        edges = np.union1d([*ages, self._origin, end], np.arange(np.ceil(self._origin), end))
        self.sf(edges)  # this refuses a law that is not valid at these ages
        return edges, split_into_causes(self._curve, edges)

    def components(
        self, ages: Sequence[float] = (0, 18, 65), to: float | None = None
    ) -> pd.DataFrame:
        """Return each component's weight, location, dispersion and partial life expectancies.

        The factors of a product, and the three terms of Heligman-Pollard, are first converted to
        the mixture that has the same forces of decrement.

        Parameters
        ----------
        ages : sequence of float, default (0, 18, 65)
            The ages at which the life expectancies start.
        to : float, optional
            The age at which they stop. The default is the limiting age.

        Returns
        -------
        pandas.DataFrame
            A row for each `component`, with its `weight`, `m` and `sigma`. A column such as
            `e_18_110` has the years lived from 18 to 110 by those who will die of that component.

        References
        ----------
        Carriere, J. F. (1992). Parametric models for life tables. *Transactions of the Society of
        Actuaries*, 44, 77-99.

        Examples
        --------
        >>> import mortlaw as ml
        >>> law = ml.law("weibull(weight=0.02, m=1, sigma=2) + gompertz(m=85, sigma=10)")
        >>> law.components(ages=[0]).round(2)
          component  weight     m  sigma  e_0_110
        0   weibull    0.02   1.0    2.0     2.00
        1  gompertz    0.98  85.0   10.0    79.25
        """
        end = to or self.omega
        ages = np.atleast_1d(ages).tolist()
        if not self._origin <= min(ages) <= max(ages) <= end:
            raise DataError(
                f"ages= must lie from {self._origin:g} to {end:g}, but they are {listing(ages)}."
            )
        edges, causes = self._causes([*ages, end], max(end, self.omega))
        rows = []
        for cause in causes:
            row = {"component": cause.name, "weight": cause.weight}
            for symbol in ("m", "sigma"):
                row[symbol] = self.params.get(f"{cause.name}.{symbol}", np.nan)
            expectancy = cause.expectancy(stop=int(np.searchsorted(edges, end)))
            for age in ages:
                row[f"e_{age:g}_{end:g}"] = expectancy[np.searchsorted(edges, age)]
            rows.append(row)
        return pd.DataFrame(rows)

    def decrements(self, radix: float = 100_000) -> pd.DataFrame:
        """Return the multiple-decrement table, in which each component is a cause of death.

        Parameters
        ----------
        radix : float, default 100000
            The number of lives at birth, or at the law's origin.

        Returns
        -------
        pandas.DataFrame
            A row for each `cause` and `age`. `mu` is the cause's force of decrement, and `qx` the
            probability of dying of it within the year. `lx` counts the lives that will die of it,
            `dx` their deaths, `weight` their share of the radix, and `sx` is their survival
            function. Summed over the causes, `mu`, `qx`, `lx` and `dx` give the ordinary table.

        References
        ----------
        Carriere, J. F. (1992). Parametric models for life tables. *Transactions of the Society of
        Actuaries*, 44, 77-99.

        Examples
        --------
        >>> import mortlaw as ml
        >>> table = ml.law("makeham(rate=0.001, m=85, sigma=10)").decrements()
        >>> table.query("age == 40")[["cause", "mu"]].round(4)
                cause      mu
        40   constant  0.0010
        150  gompertz  0.0011
        """
        edges, causes = self._causes([], self.omega)
        lives = [radix * cause.weight * np.exp(cause.log_sf) for cause in causes]
        all_lives = np.maximum(np.sum(lives, axis=0)[:-1], 1e-300)
        frames = []
        for cause, lx in zip(causes, lives, strict=True):
            dx = np.maximum(lx[:-1] - lx[1:], 0)
            columns = {
                "cause": cause.name,
                "age": edges[:-1],
                "mu": cause.force[:-1],
                "qx": dx / all_lives,
                "lx": lx[:-1],
                "dx": dx,
                "weight": cause.weight,
                "sx": np.exp(cause.log_sf[:-1]),
            }
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)


def law(formula: str, params: Params = (), omega: float = 110) -> MortalityLaw:
    """Return a law of mortality at given parameters, with no data.

    Parameters
    ----------
    formula : str
        The left side of a formula, such as "weibull + gompertz" or "gompertz(m=85, sigma=10)".
    params : dict, Series or sequence of float, optional
        The values of the parameters that the formula does not fix. Give them by name as in a
        result's `params`, or in that order. A name may leave out the law, as "m", if only one law
        has that parameter. A mixture's last weight may be left out. `gompertz` and `makeham` also
        take the A, B and c of the textbook form mu(x) = A + B c^x.
    omega : float, default 110
        The limiting age, at which life tables and life expectancies stop.

    Returns
    -------
    MortalityLaw
        The law, with its survival function, hazard, life table and components.

    Notes
    -----
    The reliability law depends on the age at which it starts. A result's `params` carry that age.
    With any other values, write it in the formula, as in `reliability(origin=30)`.

    Examples
    --------
    >>> import mortlaw as ml
    >>> round(ml.law("gompertz", {"m": 85, "sigma": 10}).sf(85), 3)
    0.368
    >>> round(ml.law("makeham", {"A": 0.00022, "B": 2.7e-6, "c": 1.124}).qx(65), 6)
    0.005915
    """
    parsed = parse(formula)
    if isinstance(parsed.model, spec.Predictor) or parsed.columns:
        raise parsed.place.error(
            "law() takes the laws alone, with no effects. For the law of a fit at some covariates, "
            "use its method, as in result.law(year=2000)."
        )
    check_omega(omega)
    fitted_origin = params.attrs.get("origin", 0) if isinstance(params, pd.Series) else 0
    composite = compose(parsed.model, fitted_origin)
    if composite.on_observed_survival:
        raise parsed.place.error(
            "survival=observed needs data, and law() has none. Use 'reliability' without it."
        )
    values = _all_values(composite.parameters, _given_values(composite, params))
    _check_domains(composite.parameters, values)

    takes_origin = any("origin" in single.law.options for single in composite.singles)
    origin_assumed = takes_origin and not composite.origin and "origin" not in formula
    notes = [_ASSUMED_ORIGIN] if origin_assumed else []
    return MortalityLaw(AgeCurves(composite, values[None, None]), omega, notes=notes)


def _given_values(composite: Composite, params: Params) -> dict[str, float]:
    """Return the user's values by their full names, and refuse unless every free one is given."""
    free = [parameter.name for parameter in composite.parameters if parameter.free]
    if not isinstance(params, Mapping | pd.Series):
        params = np.atleast_1d(params)
        if len(params) != len(free):
            raise MortlawError(
                f"The law takes {len(free)} values ({listing(free, 40)}), not {len(params)}."
            )
        params = dict(zip(free, params, strict=True))

    given = {}
    for key, value in from_textbook(composite, dict(params)).items():
        matches = [each.name for each in composite.parameters if key in (each.name, each.symbol)]
        if len(matches) > 1:
            raise MortlawError(
                f"The law has more than one parameter {key!r}. Give the full names: "
                f"{listing(matches)}."
            )
        if matches:
            given[matches[0]] = float(value)
        elif key != "alpha":  # a negative binomial's alpha is in `params`, but not in the law
            raise MortlawError(f"The law has no parameter {key!r}. {suggestion(key, free)}")
    if missing := [name for name in free if name not in given]:
        raise MortlawError(f"Some parameters have no value. Give one for {listing(missing, 40)}.")
    return given


def _all_values(parameters: Sequence[LawParameter], given: dict[str, float]) -> Array:
    """Return the value of every parameter, and refuse given values that contradict the formula."""
    values = np.array(
        [given.get(p.name, np.nan) if p.fixed is None else p.fixed for p in parameters]
    )
    for position, parameter in enumerate(parameters):
        if parameter.derived:
            others = [p.mixture == parameter.mixture and p is not parameter for p in parameters]
            values[position] = 1 - values[others].sum()
        if parameter.name in given and abs(given[parameter.name] - values[position]) > 1e-6:
            reason = "the weights must sum to 1" if parameter.derived else "the formula fixes it"
            raise MortlawError(
                f"{parameter.name} is {given[parameter.name]:g}, but {reason}, so it must be "
                f"{values[position]:g}. Leave it out of params."
            )
    return values


def _check_domains(parameters: Sequence[LawParameter], values: Array) -> None:
    """Refuse a value that is not finite, has the wrong sign, or is outside the formula's bounds."""
    for parameter, value in zip(parameters, values, strict=True):
        may_be_zero = bool(parameter.mixture) or parameter.bounds[0] <= 1e-12
        too_low = parameter.positive and (value < 0 or (value == 0 and not may_be_zero))
        if too_low or not np.isfinite(value):
            domain = "positive" if parameter.positive else "finite"
            raise MortlawError(f"{parameter.name} must be {domain}, not {value:g}.")
        if not parameter.allows(value):
            raise MortlawError(
                f"{parameter.name} is {value:g}, outside its bounds {list(parameter.bounds)}. "
                "Change the value, or the bounds in the formula."
            )
