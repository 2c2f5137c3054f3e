"""Predictions for new rows, and a fit's life tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from html import escape

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates
from mortlaw.data import arrays
from mortlaw.data.arrays import Columns, describe, plain, take_rows
from mortlaw.data.cells import Cells
from mortlaw.data.spells import ENTRY, EXIT, HAIR, at_entry, between, check_names
from mortlaw.data.tidy import tidy_ages
from mortlaw.errors import DataError, MortlawError, check_choice
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.mean_function import Jacobian, dense
from mortlaw.inference.attrs import noted
from mortlaw.inference.confidence import critical_value, wald
from mortlaw.inference.extrapolation import BRIEF, extrapolation_notes, table_extrapolation_notes
from mortlaw.inference.lives import hazards
from mortlaw.inference.new_rows import NewData, as_rows, exposure_of, lives_in, rows_of
from mortlaw.inference.notes import notes_on_intervals, notes_on_rates
from mortlaw.inference.protocols import model_schedule
from mortlaw.inference.support import Support
from mortlaw.tables.lifetable.schedule import CUMULATIVE, QUANTITIES, Schedule
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.conventions import hazard_from_mx, mx_from_hazard


def predict(
    fit: Fit, newdata: NewData | None, which: str, derivatives: bool = False
) -> tuple[pd.Series, Jacobian | None]:
    """Return a quantity for each row, with notes on those rows, and its derivatives if asked."""
    check_choice("which", which, (*QUANTITIES, "deaths", "mean"))
    if which == "mean":
        which = "deaths" if fit.problem.cells.lives else fit.problem.response.quantity
        if which == "dx":
            return _fitted_deaths_distribution(fit, newdata, derivatives)
    if (lives := lives_in(fit, newdata)) is not None:
        return _of_lives(fit, lives, which, derivatives)
    if which == "deaths":
        return _deaths(fit, newdata, derivatives)
    support = Support.of(fit)
    columns, labels = rows_of(support, newdata)
    age, omega, is_open = columns["age"], support.omega, np.isinf(columns["width"])

    def refuse(mask: Array, fault: str) -> None:
        if mask.any():
            row = int(mask.argmax())
            where = describe({name: columns[name][row] for name in (*support.needs, "age")})
            raise DataError(f"Row {plain(labels[row])} ({where}) {fault}")

    if which in ("qx", "mx", "dx"):
        unclear = np.isnan(columns["width"])
        refuse(unclear, "starts none of the fitted age groups. Give it a 'width'.")
    columns = columns | {"width": np.nan_to_num(columns["width"], nan=1, posinf=np.inf)}
    if support.origin is not None:
        beyond = (age > omega) & (which == "ex") | (age >= omega) & is_open & (which == "mx")
        refuse(beyond, f"lies past the limiting age, {omega:g}. Fit with a higher omega=.")
        refuse(age < support.origin, f"is below age {support.origin:g}, where the law starts.")

    values, slopes = np.empty(len(age)), []
    own, notes = (
        _is_own(support, columns, which, fit.model.reach),
        list[str](),
    )
    notes += _on_rows(support, columns, which, own)
    if (
        which in CUMULATIVE
        and newdata is not None
        and "year" in support.needs
        and "year" not in tidy_ages(as_rows(newdata))
    ):
        notes.append("Each row has the table of its year. life_table(cohort=) follows a cohort.")
    if newdata is not None and own.any():
        support.check(take_rows(columns, own))
    routes: list[tuple[Array, Support, Callable[..., tuple[Array, Jacobian | None]]]] = [
        (own, support, _own_rates)
    ]
    for mask, narrow, held in _alike(support, columns, ~own):
        notes += support.held(held)
        routes.append((mask, narrow, partial(_read_off, names=held, notes=notes)))
    for mask, narrow, route in routes:
        if mask.any():
            with np.errstate(all="ignore"):  # what is not valid is refused below
                some = take_rows(columns, mask)
                values[mask], slope = route(fit, narrow, some, which, derivatives)
            slopes.append((mask, slope))
    refuse(
        ~(values >= -1e-15),
        "is outside the ages and parameters where the fitted law is valid: up to there it meets "
        "a pole, a negative rate or a probability above 1. Predict nearer the data.",
    )
    jacobian = slopes[0][1]
    if derivatives and len(slopes) > 1:
        jacobian = np.empty((len(age), len(fit.theta)))
        for mask, slope in slopes:
            jacobian[mask] = dense(slope)
    predicted = pd.Series(np.maximum(values, 0), labels, name=which)
    return noted(predicted, notes), jacobian


def _of_lives(
    fit: Fit, lives: Cells, which: str, derivatives: bool
) -> tuple[pd.Series, Jacobian | None]:
    """Return q, m or the expected deaths over the time that each life was seen; else at entry."""
    if which not in ("qx", "mx", "deaths"):
        check_names(lives, fit.model.needs)
        rows = at_entry(lives, fit.model.needs).assign(
            age=lives[ENTRY], width=lives["exposure"].clip(HAIR)
        )
        if which == "mu" and fit.model.origin is None:  # it is constant in each year of age
            rows = rows.assign(age=lives.age, width=np.ones(len(lives)))
        names = list(dict.fromkeys([*fit.model.needs, "age", "width"]))
        return predict(fit, rows.to_frame()[names], which, derivatives)
    lives, notes = replace(lives, table=np.arange(len(lives))), list[str]()
    lives = between(lives, lives[ENTRY], np.maximum(lives[EXIT], lives[ENTRY] + HAIR))
    total, jacobian = np.zeros(len(lives)), np.zeros((len(lives), derivatives * len(fit.theta)))
    of_rows = partial(predict, fit, which="mx", derivatives=derivatives)
    for some, hazard, slopes in hazards(fit, lives, [], of_rows, derivatives, notes):
        np.add.at(total, some.table, hazard)
        np.add.at(jacobian, some.table, 0 if slopes is None else slopes)
    values, slope = total, np.ones(len(lives))
    if which == "qx":
        values, slope = -np.expm1(-total), np.exp(-total)
    elif which == "mx":
        values, slope = total / lives["exposure"], 1 / lives["exposure"]
    jacobian = (jacobian * slope[:, None])[np.argsort(lives.rows)]
    return noted(lives.series(values, which), notes), jacobian if derivatives else None


def _deaths(
    fit: Fit, newdata: NewData | None, derivatives: bool
) -> tuple[pd.Series, Jacobian | None]:
    """Return the exposure times its own kind of rate: m for person-years, and q for lives."""
    cells = fit.problem.cells
    rates, jacobian = predict(fit, newdata, "qx" if cells.initial else "mx", derivatives)
    exposure = exposure_of(cells.to_frame() if newdata is None else as_rows(newdata))
    deaths = noted(
        pd.Series(rates.to_numpy() * exposure, rates.index, name="deaths"), rates.attrs["notes"]
    )
    return deaths, None if jacobian is None else jacobian * exposure[:, None]


def _fitted_deaths_distribution(
    fit: Fit, newdata: NewData | None, derivatives: bool
) -> tuple[pd.Series, Jacobian | None]:
    """Return the d that a `_dx` loss fits: q times survival from the first fitted age."""
    cells = fit.problem.cells
    if newdata is None:
        jacobian = dense(fit.solution.jacobian())[np.argsort(cells.rows)] if derivatives else None
        return noted(cells.series(fit.fitted, "dx")), jacobian

    support = Support.of(fit)
    columns, labels = rows_of(support, newdata)
    q, q_jacobian = predict(fit, newdata, "qx", derivatives)
    age, first_age = columns["age"], cells.age.min()
    survival = np.ones(len(age))
    log_survival_jacobian = np.zeros((len(age), len(fit.theta)))
    if (differs := age != first_age).any():
        # One wide interval joins each row's age to the first age, in the table of its covariates.
        spans = {name: columns[name] for name in support.table_names("year" in columns)}
        spans |= {"age": np.minimum(age, first_age), "width": np.abs(age - first_age)}
        span_q, span_jacobian = predict(
            fit, pd.DataFrame(spans, labels)[differs], "qx", derivatives
        )
        span_p, direction = 1 - span_q.to_numpy(), np.sign(age - first_age)[differs]
        survival[differs] = span_p**direction
        if span_jacobian is not None:
            slope = -direction / np.maximum(span_p, 1e-300)
            log_survival_jacobian[differs] = dense(span_jacobian) * slope[:, None]

    values = q.to_numpy() * survival
    predicted = noted(pd.Series(values, labels, name="dx"), q.attrs["notes"])
    if q_jacobian is None:
        return predicted, None
    jacobian = dense(q_jacobian) * survival[:, None] + log_survival_jacobian * values[:, None]
    return predicted, jacobian


def _on_rows(support: Support, columns: Columns, which: str, own: Array) -> Iterator[str]:
    """Point out the ages and covariates that a prediction draws on, and that were not fitted."""
    age, width = columns["age"], columns["width"]
    low, high = age, np.where(np.isinf(width) | (which in ("mu", "sx")), age, age + width)
    if which in ("sx", "dx") and support.origin is not None:
        low = np.full(len(age), support.origin)
    for_life = (which == "ex") | ((which == "mx") & np.isinf(width))
    yield from extrapolation_notes(
        support, columns, low, np.fmax(high, for_life * (support.omega - BRIEF))
    )
    if not support.continuous and (own & (age >= np.sum(support.intervals, axis=0).max())).any():
        yield "Past the fitted ages this is the predictor's own rate; life tables use Kannisto's."


def _is_own(support: Support, columns: Columns, which: str, reach: float) -> Array:
    """Say which rows are one rate of the model, and need no table."""
    (starts, widths), age, width = support.intervals, columns["age"], columns["width"]
    if which in CUMULATIVE:
        return np.zeros(len(age), bool)
    if which == "mu":
        return age < reach
    fitted_open = np.isinf(width) & np.isin(age, starts[np.isinf(widths)])
    ageing = "age" in support.needs or bool(support.by_age) or (support.born and "year" in columns)
    whole = (width == support.widths(age)) | (support.continuous and not ageing)
    return fitted_open | (whole & (age + width <= reach))


def _alike(
    support: Support, columns: Columns, wanted: Array
) -> Iterator[tuple[Array, Support, list[str]]]:
    """Yield the rows whose tables have the same ages, with what those tables hold still."""
    if not wanted.any():
        return
    names, size = support.table_names("year" in columns), len(wanted)
    # A row that departs from the data's own pattern by age keeps its value for all of life.
    usual = support.following_age(support.start_of(columns["age"]), ())
    apart = {name: np.asarray(columns[name]) != usual[name] for name in usual}
    # Each group has its own ages, where the data leave some of the others' open.
    ragged = {name: columns[name] for name in support.groups} if support.ragged else {}
    kinds = {"`open`": np.isinf(columns["width"])} | apart | ragged
    keys, kind, _ = arrays.distinct_rows(kinds, list(kinds), size)
    for at in np.unique(kind[wanted]):
        narrow = support.within({name: keys[name][at] for name in ragged})
        yield wanted & (kind == at), narrow, [*names, *(name for name in apart if keys[name][at])]


def _own_rates(
    fit: Fit, support: Support, columns: Columns, which: str, derivatives: bool
) -> tuple[Array, Jacobian | None]:
    """Ask the family for its rates; the tables' conventions turn a fitted m into q, and back."""
    quantity = which if support.continuous else fit.problem.response.quantity
    (rates,), jacobian = fit.model.rates(fit.theta[None], columns, quantity, derivatives)
    age, width, near = columns["age"], columns["width"], np.outer([1, 1 - 1e-6, 1 + 1e-6], rates)
    if quantity == "mx" and which == "qx":
        near = -np.expm1(-hazard_from_mx(age, width, near))
    elif quantity == "qx" and which != "qx":
        near = mx_from_hazard(age, width, -np.log1p(-near))
    elif which != "qx":
        return rates, jacobian
    near[:, np.isinf(width) & (which == "qx")] = 1  # everyone in an open group dies in it
    slope = np.nan_to_num((near[2] - near[1]) / (2e-6 * rates))
    return near[0], None if jacobian is None else jacobian * slope[:, None]


def _read_off(
    fit: Fit,
    support: Support,
    columns: Columns,
    which: str,
    derivatives: bool,
    names: list[str],
    notes: list[str],
) -> tuple[Array, Array | None]:
    """Read each row off the life table of its covariates, and differentiate that numerically."""
    age, theta = columns["age"], fit.theta[None]
    width = 0 * age if which in ("sx", "ex", "mu") else columns["width"]
    # Where a law's table leaves the fit, its rates at the fitted ages stay its own.
    whole = which in CUMULATIVE or np.isinf(width).any() or not support.continuous
    tables, table, count = arrays.distinct_rows(columns, names, len(age))
    if derivatives:
        steps = fit.model.mean_function.steps(fit.theta)
        theta = theta + np.vstack([0 * steps, np.diag(steps), -np.diag(steps)])
    values, chunk = np.empty((len(theta), len(age))), max(500 // len(theta), 1)
    for first in range(0, count, chunk):
        mine = np.flatnonzero((table >= first) & (table < first + chunk))
        starts, widths, place = arrays.distinct_intervals(age[mine], width[mine])
        some = take_rows(tables, slice(first, first + chunk))
        rows = support.rows(
            some, min(chunk, count - first), *support.ages_for(which, starts, widths)
        )
        support.check(rows.columns)
        schedule = model_schedule(fit, theta, rows)
        schedule = schedule.whole() if whole else schedule
        read = schedule.read(which, starts, widths)
        notes += schedule.notes
        values[:, mine] = read.reshape(len(theta), rows.count, -1)[:, table[mine] - first, place]
    if not derivatives:
        return values[0], None
    ahead, behind = np.split(values[1:], 2)
    return values[0], (ahead - behind).T / (2 * steps)


def schedules(fit: Fit, covariates: Covariates, theta: Array) -> Schedule:
    """Return the whole table for one value of each covariate, at each of a batch of `theta`."""
    support = Support.of(fit)
    rows, notes = support.table_rows(covariates)
    support.check(rows.columns)
    notes += table_extrapolation_notes(support, rows.columns)
    schedule = model_schedule(fit, theta, rows).whole()
    return schedule.noting(*notes, *notes_on_rates(fit), first=True).checked()


def life_table(fit: Fit, covariates: Covariates) -> LifeTable:
    """Return the fitted table for one value of each covariate."""
    return schedules(fit, covariates, fit.theta[None]).table()


class Prediction:
    """Predictions with standard errors by the delta method.

    Attributes
    ----------
    predicted, se : pandas.Series
    notes : list of str
        What puts these values or their errors in doubt.
    """

    def __init__(self, fit: Fit, newdata: NewData | None, which: str) -> None:
        self.predicted, jacobian = predict(fit, newdata, which, derivatives=True)
        which = str(self.predicted.name)
        self._fit, self._kind = fit, "weight" if which in ("qx", "sx", "dx") else "positive"
        assert jacobian is not None
        self._summed = jacobian.sum(axis=0) if which in ("deaths", "dx") else None
        self.se = pd.Series(
            fit.covariance.standard_errors(jacobian), self.predicted.index, name="se"
        )
        self.notes: list[str] = noted(
            self.predicted, notes_on_rates(fit), notes_on_intervals(fit)
        ).attrs["notes"]

    @property
    def predicted_mean(self) -> Array:
        """The predictions as an array, under statsmodels' name."""
        return self.predicted.to_numpy()

    @property
    def se_mean(self) -> Array:
        """The standard errors as an array, under statsmodels' name."""
        return self.se.to_numpy()

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the lower and upper confidence limits, as an array of shape (rows, 2)."""
        return wald(self.predicted_mean, self.se_mean, self._kind, critical_value(self._fit, alpha))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `predicted`, `se`, `ci_lower` and `ci_upper`.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha. They are symmetric on the log or logit scale.
        """
        value, error = self.predicted.to_numpy(), self.se.to_numpy()
        lower, upper = self.conf_int(alpha).T
        columns = {"predicted": value, "se": error, "ci_lower": lower, "ci_upper": upper}
        return noted(pd.DataFrame(columns, self.predicted.index), self.notes)

    def total(self, alpha: float = 0.05) -> pd.Series:
        """Return the sum of the expected deaths, with `se`, `ci_lower` and `ci_upper`.

        The error is that of the expectation. It leaves out the chance variation of the deaths.

        Parameters
        ----------
        alpha : float
            The interval has level 1 - alpha. It is symmetric on the log scale.
        """
        if (slope := self._summed) is None:
            raise MortlawError(
                f"A sum of {self.predicted.name} means nothing. Predict which='deaths'."
            )
        fit, value = self._fit, self.predicted.sum()
        error = float(fit.covariance.standard_errors(slope))
        ends = wald(np.array([value]), np.array([error]), "positive", critical_value(fit, alpha))[0]
        total = pd.Series([value, error, *ends], ["predicted", "se", "ci_lower", "ci_upper"])
        return noted(total, self.notes)

    def __repr__(self) -> str:
        table = self.summary_frame().to_string(max_rows=20, float_format="{:.5g}".format)
        return "\n".join([table, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        table = self.summary_frame().to_html(max_rows=20, border=0, float_format="{:.5g}".format)
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        return f"<div>{table}<ul>{notes}</ul></div>"
