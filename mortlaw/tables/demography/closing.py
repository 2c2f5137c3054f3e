"""Close tables by replacing their oldest rates with a fitted law: the function `close`.

The laws are fitted in the package `closure`. This module chooses the ages to fit and to replace,
and makes the law agree with the rate of an open age group.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd

from mortlaw._typing import Data
from mortlaw.data.selection import parse_span
from mortlaw.errors import DataError, MortlawError, check_choice
from mortlaw.notes import Note, without_codes
from mortlaw.tables.closure.extrapolation import (
    INVERSE_LINKS,
    OldAgeFit,
    OldAgeLaw,
    default_fit_ages,
    fit_old_ages,
)
from mortlaw.tables.closure.kannisto import has_logit
from mortlaw.tables.closure.open_group import describe_implausible_rate
from mortlaw.tables.lifetable.sources import Fitted, as_data
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.checks import name_ages
from mortlaw.tables.rates.frames import TableSet
from mortlaw.tables.rates.table_rates import TableRates

#: With this many deaths, an open group's rate is more accurate than any extrapolation.
_DEATHS_FOR_FULL_CREDIBILITY = 100

#: The codes of the notes that advise calling `close`. They describe rates that the law replaces,
#: so they are dropped from the life table or the fit that is being closed.
NOTES_RESOLVED_BY_CLOSING = frozenset(
    {
        "abrupt_end",
        "adjusted_table_too_short",
        "base_not_closed",
        "fitted_open_group_implausible",
        "hazard_turns_down",
        "oldest_ages_pooled",
        "open_group_few_deaths",
        "open_group_unreliable",
        "rate_carried_forward",
    }
)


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
    """Replace each table's oldest rates with a fitted law, and extend them to the end of life.

    Under Kannisto's law the logit of the force of mortality is linear in age. Under Gompertz's law
    its log is. Each closed table ends with an open age group.

    Parameters
    ----------
    data : DataFrame, path, LifeTable or fit
        One table or many. A fit supplies its rates at the fitted ages.
    law : {"kannisto", "gompertz", "constant"}, default "kannisto"
        Kannisto's law is fitted by Poisson maximum likelihood if there is exposure, and otherwise
        by least squares on the logit of the rate. Gompertz's law is fitted by least squares on the
        log rate, weighted by deaths if there is exposure. "constant" fits nothing: the last
        interval with deaths becomes an open age group, and keeps its rate.
    fit_ages : pair of float, optional
        The first and the last age to fit. By default 80 to 99, or the last 15 years of data that
        end before age 95. See Notes for exceptions.
    start : float, optional
        The first age whose rate is replaced. By default, the end of the fitted ages, or the first
        of them whose rate is missing, 0, or at least 1.
    omega : float, default 110
        The age at which the open age group starts. Rates at higher ages are left out.
    columns : dict, optional
        Your column names and their standard names, such as ``{"Dx": "deaths"}``.
    per : float, optional
        The unit of the rates in the data, such as 1000 for rates per 1,000.
    exposure_type : {"central", "initial"}, default "central"
        Whether the exposure is person-years, or the lives at the start of each interval.

    Returns
    -------
    pandas.DataFrame
        The covariates, `age`, `width`, `qx` and `mx`. The new intervals are as wide as the last
        interval that was fitted.

    Notes
    -----
    If mortality rises by less than 2% a year over the default `fit_ages`, the fit starts 10 or 20
    years younger. If smooth rates fall at high ages, or a fit's rates level off, the default is
    the 10 years before their steepest rise.

    If the data end with an open age group, the law is adjusted from that age on to agree with the
    group's rate. A group with few deaths gets less weight. If `fit_ages` stop before the group, it
    is ignored.

    References
    ----------
    Thatcher, A. R., Kannisto, V. and Vaupel, J. W. (1998). The Force of Mortality at Ages 80 to
    120. Odense University Press.

    Examples
    --------
    Extend counts that stop at age 89, and compute a life expectancy from the result:

    >>> import mortlaw as ml
    >>> data = ml.datasets.load("denmark").query("sex == 'male' and year == 2010 and age < 90")
    >>> closed = ml.close(data)
    >>> closed[["age", "width", "mx"]].tail(3).round(2)
         age  width    mx
    108  108    1.0  0.69
    109  109    1.0  0.72
    110  110    inf  0.74
    >>> round(ml.life_table(closed).expectancy(65), 2)
    16.92
    """
    check_choice("law", law, (*INVERSE_LINKS, "constant"))
    _check_age("omega", omega)
    if start is not None:
        _check_age("start", start)
        if start > omega:
            raise MortlawError(f"start={start:g} is beyond omega={omega:g}. Raise omega.")
    if law == "constant" and not (fit_ages is None and start is None):
        raise MortlawError("The law 'constant' fits nothing, so leave out fit_ages and start.")

    if law == "constant":
        close_table = partial(_close_with_constant_rate, omega=omega)
    else:
        close_table = partial(
            _close_with_law,
            law=law,
            fit_ages=None if fit_ages is None else parse_span("fit_ages", fit_ages),
            start=start,
            omega=omega,
            is_from_fit=isinstance(data, Fitted),
        )

    source = as_data(data, columns, per, exposure_type)
    is_table_or_fit = isinstance(data, LifeTable | Fitted)
    if is_table_or_fit and isinstance(source, pd.DataFrame) and law != "constant":
        notes = source.attrs.get("notes", ())
        kept = without_codes(notes, *NOTES_RESOLVED_BY_CLOSING)
        source.attrs = {"notes": kept}
    tables = TableSet(source, columns, per, exposure_type)
    return tables.stack_rates(tables.apply(close_table))


def _check_age(name: str, age: float) -> None:
    """Raise an error unless the argument `name` is an age above 0 and up to 200."""
    if not (isinstance(age, Real) and 0 < age <= 200):
        raise MortlawError(f"{name} must be an age above 0 and up to 200, not {age!r}.")


def _close_with_constant_rate(rates: TableRates, omega: float) -> TableRates:
    """Return the table with its last interval that has deaths, up to `omega`, made open."""
    with_deaths = np.flatnonzero((rates.mx > 0) & (rates.age <= omega))
    if not len(with_deaths):
        raise DataError(
            f"Nobody dies up to age {omega:g}, so there is no rate to extend. Use data that have "
            "deaths, or raise omega."
        )
    last = with_deaths[-1]
    note = Note(
        "closed_with_constant_rate",
        f"The rate at age {rates.age[last]:g} is used for the rest of life.",
    )
    return rates.with_open_group(last, rates.mx[last]).with_notes(note)


def _close_with_law(
    rates: TableRates,
    law: str,
    fit_ages: tuple[float, float] | None,
    start: float | None,
    omega: float,
    is_from_fit: bool,
) -> TableRates:
    """Return one table with its oldest rates replaced by a law.

    The arguments are those of `close`. `is_from_fit` says whether the rates come from a model.
    """
    notes: list[str] = []
    has_rate = np.isfinite(rates.cum_hazard) & ~rates.is_open
    end_of_rates = (rates.age + rates.width)[has_rate].max(initial=0)
    low, high = fit_ages or default_fit_ages(end_of_rates)
    if fit_ages is None:
        inflection = _inflection_age(rates[has_rate], is_from_fit)
        if inflection < high:
            low, high = inflection - 10, inflection - 1
            text = (
                f"The rates start to level off at age {inflection:g}, so the law is fitted to "
                "younger ages only. To choose the ages yourself, give fit_ages=."
            )
            notes.append(Note("rates_level_off", text))

    fit = fit_old_ages(rates, law, low, high, may_widen=fit_ages is None)
    if not fit.used.all():
        text = (
            f"The rate at {name_ages(fit.rates.age, ~fit.used)} is 0 or too high for "
            f"{law.title()}'s law, so it is left out of the fit."
        )
        notes.append(Note("rates_left_out_of_closure", text))

    if start is None:
        start = min(_default_start(rates, fit, low, high), omega)
    boundaries = np.union1d(rates.age[rates.age <= end_of_rates], end_of_rates)
    if not np.isclose(boundaries, start).any():
        nearest = boundaries[abs(boundaries - start).argmin()]
        raise DataError(
            f"The law cannot start at age {start:g}, because no interval with a rate starts or "
            f"ends there. The nearest such age is {nearest:g}, so try start={nearest:g}."
        )
    step = fit.rates.width[-1]
    tail = fit.law.rates(start, step, omega)
    text = (
        f"From age {start:g} to the open group {omega:g}+, the rates follow {law.title()}'s law, "
        f"fitted to ages {fit.rates.age_range}."
    )
    notes.append(Note("closed_with_law", text))

    open_age = rates.age[-1]
    if rates.is_open[-1] and rates.mx[-1] > 0 and open_age <= omega:
        # The default ages 80 to 99 are meant to include an open group that starts at 100.
        last_age_included = high if fit_ages else high + 1
        if open_age <= last_age_included:
            calibrated, calibration_note = _calibrate_to_open_group(fit, rates, omega)
            in_open_group = tail.age >= open_age - 1e-9
            calibrated_tail = calibrated.rates(start, step, omega)
            tail = tail[~in_open_group].merge(calibrated_tail[in_open_group])
            notes.append(calibration_note)
        elif fit_ages and open_age < 100:
            notes += _notes_on_ignored_open_group(fit, rates, omega)
    return rates[rates.age < start - 1e-9].merge(tail).with_notes(*notes)


def _default_start(rates: TableRates, fit: OldAgeFit, low: float, high: float) -> float:
    """Return the end of the fitted ages, or any earlier gap or unusable rate from `low` on."""
    in_range = (rates.age >= low) & (rates.age <= high) & ~rates.is_open
    unusable_ages = rates.age[in_range & ~has_logit(rates.force)]
    fitted_ends = fit.rates.age + fit.rates.width
    gap_ages = np.setdiff1d(fitted_ends, rates.age)
    return min([*unusable_ages, *gap_ages, fitted_ends[-1]])


def _inflection_age(rates: TableRates, is_from_fit: bool) -> float:
    """Return the age of the steepest rise, for smooth rates that later fall or level off.

    The result is infinite if the rates keep rising, or are observed or noisy.
    """
    old_rates = rates[rates.age >= 60]
    if rates.has_exposure or len(old_rates) < 10:
        return np.inf
    slope = np.diff(old_rates.force) / np.diff(old_rates.midpoint)
    has_slowed = slope < np.maximum.accumulate(slope) / 2
    # A model's rates may be about to fall where its ages end, so slowing down is enough. Published
    # rates may level off on purpose, so they must actually fall.
    halt = int((has_slowed if is_from_fit else slope < 0).argmax())
    if halt == 0 or not has_slowed[halt:].all():
        return np.inf

    steepest = int(slope[:halt].argmax())
    if steepest < 5 or halt - steepest < 3:
        return np.inf
    # In smooth rates the slope rises steadily to its maximum, and then falls steadily.
    slope_rises = np.diff(slope) > 0
    if slope_rises[steepest - 5 : steepest].all() and not slope_rises[steepest:halt].any():
        return float(old_rates.age[steepest + 1])
    return np.inf


def _calibrate_to_open_group(
    fit: OldAgeFit, rates: TableRates, omega: float
) -> tuple[OldAgeLaw, Note]:
    """Return the law adjusted towards the life expectancy 1/m of the open group, and a note.

    The target is a geometric mean of the group's life expectancy and the law's, weighted by the
    group's credibility. An implausible rate is ignored.
    """
    fault = describe_implausible_rate(rates)
    if fault:
        text = f"{fault} That rate is ignored, and the law replaces it."
        return fit.law, Note("open_group_replaced", text)

    age = rates.age[-1]
    step = fit.rates.width[-1]
    observed = 1 / rates.mx[-1]
    extrapolated = fit.law.expectancy(age, step, omega)
    weight = _open_group_credibility(fit, rates)
    target = observed**weight * extrapolated ** (1 - weight)
    calibrated = fit.law.calibrated(target, age, step, omega)

    if weight == 1:
        code, extent = "law_matches_open_group", "to agree with"
    else:
        code, extent = "law_partly_matches_open_group", "part of the way towards"
    text = (
        f"From age {age:g}, the law is adjusted {extent} the rate of the data's open group. Life "
        f"expectancy e({age:g}) is {calibrated.expectancy(age, step, omega):.2f} years, and would "
        f"be {extrapolated:.2f} without this adjustment."
    )
    return calibrated, Note(code, text)


def _open_group_credibility(fit: OldAgeFit, rates: TableRates) -> float:
    """Return the weight, from 0 to 1, of the open group's rate against the law's extrapolation."""
    fitted_rates = fit.rates
    deaths = rates.mx[-1] * rates.exposure[-1]
    if deaths > 0 and fitted_rates.has_exposure:
        fitted_deaths = fitted_rates.mx @ fitted_rates.exposure
        return min(1, deaths / min(_DEATHS_FOR_FULL_CREDIBILITY, fitted_deaths))
    # Without counts, the relative variance of the rates about the law estimates 1 / deaths.
    relative_errors = fitted_rates.force / fit.law.force(fitted_rates.midpoint) - 1
    return 1 / max(1, _DEATHS_FOR_FULL_CREDIBILITY * np.mean(relative_errors**2))


def _notes_on_ignored_open_group(fit: OldAgeFit, rates: TableRates, omega: float) -> list[str]:
    """Return a note if a credible open group beyond `fit_ages` differs from the law by 10%."""
    age = rates.age[-1]
    observed = 1 / rates.mx[-1]
    extrapolated = fit.law.expectancy(age, fit.rates.width[-1], omega)
    if describe_implausible_rate(rates) or _open_group_credibility(fit, rates) < 1:
        return []
    if abs(extrapolated / observed - 1) < 0.1:
        return []
    note = Note(
        "law_contradicts_open_group",
        f"The law gives a life expectancy e({age:g}) of {extrapolated:.2f} years, but the rate of "
        f"the data's open group gives {observed:.2f}. To make them agree, let fit_ages run to "
        f"{age:g}.",
    )
    return [note]
