"""Extend rates to the end of life."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd

from mortlaw._typing import Data
from mortlaw.data.selection import inclusive
from mortlaw.errors import DataError, MortlawError, check_choice
from mortlaw.tables.closure.extrapolation import LAWS, Line, default_ages, fitted_line
from mortlaw.tables.closure.kannisto import has_logit
from mortlaw.tables.closure.open_group import implausible
from mortlaw.tables.lifetable.sources import Fitted, as_data
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.building import ages_in
from mortlaw.tables.rates.frames import Tables
from mortlaw.tables.rates.table_rates import Rates

#: With this many deaths an open group's rate is known better than any extrapolation.
CREDIBLE_DEATHS = 100


def close(
    data: Data | LifeTable | Fitted,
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
    data : DataFrame, path, LifeTable or fit
        One table or many. A fit gives its own rates at the fitted ages.
    law : {"kannisto", "gompertz", "constant"}
        Kannisto's law is fitted by Poisson likelihood where there is exposure, and otherwise by
        least squares on the logit of the rate. Gompertz's is fitted by least squares on the log
        rate, weighted by deaths where there is exposure. "constant" fits nothing: it makes the
        last interval with deaths open, at its own rate.
    fit_ages : pair of float, optional
        The first and last age to fit. By default 80 to 99, or the last 15 years of data that end
        before 95; where mortality rises by under 2% a year there, 10 or 20 years younger too.
        Smooth rates that fall, or a fit's that level off, are fitted only up to their turn.
        Beyond an open group's start the law is bent to agree with that group's rate, as far as
        its deaths are credible; ages that stop short of the group leave it out.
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

    of_fit = isinstance(data, Fitted)

    def closed(rates: Rates) -> Rates:
        if law == "constant":
            return _held(rates, omega)
        return _by_law(rates, law, span, start, omega, of_fit)

    given = as_data(data, columns, per, exposure_type)
    if given is not data and isinstance(given, pd.DataFrame) and law != "constant":
        # A note that advises this step is about the rates that a law now replaces.
        given.attrs = {"notes": [n for n in given.attrs.get("notes", ()) if "close(" not in n]}
    tables = Tables(given, columns, per, exposure_type)
    return tables.rates_frame(tables.each(closed))


def _held(rates: Rates, omega: float) -> Rates:
    if not len(dying := np.flatnonzero((rates.mx > 0) & (rates.age <= omega))):
        raise DataError(f"Nobody dies up to age {omega:g}, so there is no rate to go on with.")
    last = dying[-1]
    note = f"The rate at age {rates.age[last]:g} serves for the rest of life."
    return rates.opened(last, rates.mx[last]).noting(note)


def _by_law(
    rates: Rates,
    law: str,
    span: tuple[float, float] | None,
    start: float | None,
    omega: float,
    of_fit: bool,
) -> Rates:
    known = np.isfinite(rates.hazard) & ~rates.is_open
    end = (rates.age + rates.width)[known].max(initial=0)
    low, high = span or default_ages(end)
    if span is None and (turn := _turn(rates[known], of_fit)) < high:
        low, high = turn - 10, turn - 1
        rates = rates.noting(f"The rates level off from age {turn:g}, so later ones are not used.")
    wanted = (rates.age >= low) & (rates.age <= high) & ~rates.is_open
    line, old, used = fitted_line(rates, law, low, high, reach_lower=span is None)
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
    tail = line.rates(start, step, omega)
    note = (
        f"From age {start:g} to the open group {omega:g}+, rates follow {law.title()}'s law, "
        f"fitted to ages {old.span}."
    )
    remarks: list[str] = []
    if rates.is_open[-1] and rates.mx[-1] > 0 and (group := rates.age[-1]) <= omega:
        if group <= (high if span else high + 1):
            bent, remarks = _agreeing(line, rates, old, omega)
            tail = (
                tail[tail.age < group - 1e-9]
                + bent.rates(start, step, omega)[tail.age >= group - 1e-9]
            )
        elif span and group < 100:
            remarks = _left_out(line, rates, old, omega)
    return (rates[rates.age < start - 1e-9] + tail).noting(note, *remarks)


def _turn(rates: Rates, of_fit: bool) -> float:
    """Return the age where smooth rates stop steepening, on their way to a halt; else infinity."""
    old = rates[rates.age >= 60]
    if rates.has_exposure or len(old) < 10:
        return np.inf
    slope = np.diff(old.force) / np.diff(old.middle)
    steeper, slowed = np.diff(slope) > 0, slope < np.maximum.accumulate(slope) / 2
    # A fit's ages may stop short of its fall. Published rates may level off by design.
    peak = int((slowed if of_fit else slope < 0).argmax())
    if not peak or not slowed[peak:].all():
        return np.inf
    turn = int(slope[:peak].argmax())
    # Noise would break either run.
    smooth = turn >= 5 and steeper[turn - 5 : turn].all() and not steeper[turn:peak].any()
    return float(old.age[turn + 1]) if smooth and peak - turn >= 3 else np.inf


def _agreeing(line: Line, rates: Rates, old: Rates, omega: float) -> tuple[Line, list[str]]:
    """Bend the line towards the open group's own expectancy, 1/m."""
    if fault := implausible(rates):
        return line, [f"{fault} It takes no part in the law."]
    grid = rates.age[-1], old.width[-1], omega
    own, extrapolated = 1 / rates.mx[-1], line.expectancy(*grid)
    weight = _credibility(line, rates, old)
    bent = line.bent(own**weight * extrapolated ** (1 - weight), *grid)
    how = "to agree with" if weight == 1 else "part of the way towards"
    return bent, [
        f"From age {grid[0]:g} the law is bent {how} the open group's own rate: e({grid[0]:g}) is "
        f"{bent.expectancy(*grid):.2f} years, and would be {extrapolated:.2f} without it."
    ]


def _credibility(line: Line, rates: Rates, old: Rates) -> float:
    """Return the weight of the open group's rate against the law, from 0 to 1."""
    deaths = rates.mx[-1] * rates.exposure[-1]
    if deaths > 0 and old.has_exposure:
        return min(1, deaths / min(CREDIBLE_DEATHS, old.mx @ old.exposure))
    # Without counts, the scatter about the line shows how many deaths a rate rests on.
    scatter = np.mean((old.force / line.force(old.middle) - 1) ** 2)
    return 1 / max(1, CREDIBLE_DEATHS * scatter)


def _left_out(line: Line, rates: Rates, old: Rates, omega: float) -> list[str]:
    """Return a note if an open group beyond `fit_ages` contradicts the law."""
    group, own = rates.age[-1], 1 / rates.mx[-1]
    extrapolated = line.expectancy(group, old.width[-1], omega)
    doubtful = implausible(rates) or _credibility(line, rates, old) < 1
    if doubtful or abs(extrapolated / own - 1) < 0.1:
        return []
    return [
        f"The law gives e({group:g}) = {extrapolated:.2f}, and the open group's own rate "
        f"{own:.2f}. To make them agree, let fit_ages run to {group:g}."
    ]
