"""Extend rates to the end of life."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import expit

from mortlaw._typing import Array, Data
from mortlaw.data.selection import inclusive
from mortlaw.errors import DataError, MortlawError, check_choice
from mortlaw.laws.sketch import straight_line
from mortlaw.tables.building import ages_in
from mortlaw.tables.frames import Tables
from mortlaw.tables.kannisto import has_logit, kannisto_line
from mortlaw.tables.rates import Rates

#: A law's force of mortality, from a straight line in age.
LAWS: dict[str, Callable[[Array], Array]] = {"kannisto": expit, "gompertz": np.exp}

#: Old-age slopes lie near 0.1 a year; a fitted one below this is taken for noise.
LEAST_RISE = 0.02


def close(
    data: Data,
    law: str = "kannisto",
    *,
    fit_ages: tuple[float, float] | None = None,
    start: float | None = None,
    omega: float = 110,
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
    exposure_type: str = "central",
) -> pd.DataFrame:
    """Replace and extend each table's oldest rates by a law, ending in an open group.

    Parameters
    ----------
    data : DataFrame or path
        One table or many.
    law : {"kannisto", "gompertz", "constant"}
        Kannisto's law is fitted by Poisson likelihood where there is exposure, and otherwise by
        least squares on the logit of the rate. Gompertz's is fitted by least squares on the log
        rate, weighted by deaths where there is exposure. "constant" fits nothing: it makes the
        last interval with deaths open, at its own rate.
    fit_ages : pair of float, optional
        The first and last age to fit. By default 80 to 99, or the last 15 years of data that end
        before 95; where mortality rises by under 2% a year there, 10 or 20 years younger too.
    start : float, optional
        The first age to replace. By default the end of the fitted ages, or the first of them
        whose rate is missing, 0 or at least 1.
    omega : float
        Where the open group starts. Rates given beyond it are left out.
    columns, per, exposure_type
        As in `life_table`.

    Returns
    -------
    DataFrame
        The covariates, `age`, `width`, `qx` and `mx`. New intervals are as wide as the last one
        fitted.
    """
    check_choice("law", law, (*LAWS, "constant"))
    for name, age in {"omega": omega, "start": omega if start is None else start}.items():
        if not (isinstance(age, Real) and 0 < age <= 200):
            raise MortlawError(f"{name} must be an age above 0 and up to 200, not {age!r}.")
    if start is not None and start > omega:
        raise MortlawError(f"start={start:g} is beyond omega={omega:g}. Raise omega.")
    if law == "constant" and not (fit_ages is None and start is None):
        raise MortlawError("The law 'constant' fits nothing, so leave out fit_ages and start.")
    span = None if fit_ages is None else inclusive("fit_ages", fit_ages)

    def closed(rates: Rates) -> Rates:
        return _held(rates, omega) if law == "constant" else _by_law(rates, law, span, start, omega)

    tables = Tables(data, columns, per, exposure_type)
    return tables.rates_frame(tables.each(closed))


def _held(rates: Rates, omega: float) -> Rates:
    if not len(dying := np.flatnonzero((rates.mx > 0) & (rates.age <= omega))):
        raise DataError(f"Nobody dies up to age {omega:g}, so there is no rate to go on with.")
    last = dying[-1]
    note = f"The rate at age {rates.age[last]:g} serves for the rest of life."
    return rates.opened(last, rates.mx[last]).noting(note)


def _by_law(
    rates: Rates, law: str, span: tuple[float, float] | None, start: float | None, omega: float
) -> Rates:
    known = np.isfinite(rates.hazard) & ~rates.is_open
    end = (rates.age + rates.width)[known].max(initial=0)
    low, high = span or (min(80, end - 15), 99)
    wanted = (rates.age >= low) & (rates.age <= high) & ~rates.is_open
    # A small population may show no rise among its oldest; the default then reaches lower.
    for first in [low] if span else [low, low - 10, low - 20]:
        old = rates[known & (rates.age >= first) & (rates.age <= high)]
        level, slope, used = _fit(old, law, f"ages {first:g} to {high:g}")
        if slope > (-1e-9 if span or first == low - 20 else LEAST_RISE):
            break
    else:
        raise DataError(
            f"Mortality falls with age from {old.span}, so {law.title()}'s law would never end "
            "life. Choose other ages with fit_ages=."
        )
    if not used.all():
        rates = rates.noting(
            f"The rate at {ages_in(old.age, ~used)} is 0 or too high for this fit, and takes no "
            "part in it."
        )

    edges = np.union1d(rates.age[rates.age <= end], end)
    if start is None:
        doubtful = wanted & ~has_logit(rates.force)
        gaps = np.setdiff1d(old.age + old.width, rates.age)
        start = min([*rates.age[doubtful], *gaps, old.age[-1] + old.width[-1], omega])
    if not np.isclose(edges, start).any():
        raise DataError(
            f"The law cannot take over at age {start:g}, where no interval with a rate starts or "
            f"ends. The nearest such age is {edges[abs(edges - start).argmin()]:g}."
        )
    step = old.width[-1]
    age = np.append(np.arange(start, omega - 1e-9, step), omega)
    width = np.diff(age, append=np.inf)
    years = np.append(width[:-1], 1)
    force = LAWS[law](level + slope * (age + years / 2))
    return (rates[rates.age < start - 1e-9] + Rates.from_hazard(age, width, force * years)).noting(
        f"From age {start:g} to the open group {omega:g}+, rates follow {law.title()}'s law, "
        f"fitted to ages {old.span}."
    )


def _fit(old: Rates, law: str, ages: str) -> tuple[Array, Array, Array]:
    """Return the intercept and slope of the law's line, and which rates took part."""
    force, exposure = old.force, old.exposure if old.has_exposure else None
    used = has_logit(force) if law == "kannisto" else force > 0
    if used.sum() < 2:
        faulty = "" if used.all() else f"; it is 0 or at least 1 at {ages_in(old.age, ~used)}"
        raise DataError(
            f"{law.title()}'s law needs a usable rate at two or more of the {ages}{faulty}. "
            "Choose others with fit_ages=."
        )
    if law == "kannisto":
        return *kannisto_line(old.middle, force, exposure), used | old.has_exposure
    weights = np.ones(len(old)) if exposure is None else force * exposure
    return *straight_line(old.middle[used], np.log(force[used]), weights[used]), used
