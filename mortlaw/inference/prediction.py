"""Predictions for new rows with their standard errors, and the life tables of a fit.

A row is predicted in one of two ways. If it asks for one rate of the model, the model gives that
rate and its derivatives directly. Anything else, such as survival, life expectancy or a wider age
interval, is read from the life table of the row's covariates and is differentiated numerically.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Covariates
from mortlaw.data import arrays, weighting
from mortlaw.data.arrays import Columns, format_key, python_scalar, take_rows
from mortlaw.data.cells import Cells
from mortlaw.data.spells import (
    ENTRY,
    EXIT,
    TIME_TOLERANCE,
    check_names,
    tabulate,
    with_clocks_at_entry,
    with_entry_and_exit,
)
from mortlaw.data.tidy import tidy_new_rows
from mortlaw.errors import DataError, check_choice
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.mean_function import Jacobian, dense
from mortlaw.inference.attrs import with_notes
from mortlaw.inference.extrapolation import (
    NEGLIGIBLE_LAST_YEARS,
    extrapolation_notes,
    table_extrapolation_notes,
)
from mortlaw.inference.lives import spell_hazards
from mortlaw.inference.new_rows import (
    NewData,
    as_rows,
    prediction_rows,
    row_exposures,
    rows_as_lives,
)
from mortlaw.inference.notes import notes_on_rates
from mortlaw.inference.protocols import model_schedule
from mortlaw.inference.support import Support
from mortlaw.notes import Note
from mortlaw.tables.lifetable.schedule import CUMULATIVE, QUANTITIES, Schedule
from mortlaw.tables.lifetable.table import LifeTable
from mortlaw.tables.rates.conventions import cum_hazard_from_mx, mx_from_cum_hazard

#: A value for each row, and its Jacobian in `theta` (rows by parameters) if that was asked for.
Predicted: TypeAlias = tuple[pd.Series, Jacobian | None]

#: At most this many life tables are computed in one batch, counting each perturbed `theta`.
_MOST_TABLES_PER_BATCH = 500
#: The relative step of the central difference that differentiates a conversion between m and q.
_CONVERSION_STEP = 1e-6


def predict(fit: Fit, newdata: NewData | None, which: str, derivatives: bool = False) -> Predicted:
    """Return the quantity `which` for each row, and its Jacobian if `derivatives` is True.

    `which` is a column of a life table, "deaths" for expected deaths, or "mean" for the quantity
    in `fittedvalues`. If `newdata` is None, the rows are the fitted ones. The Series carries the
    notes on these rows, but not those on the whole fit.
    """
    check_choice("which", which, (*QUANTITIES, "deaths", "mean"))
    counts_copies = which == "deaths"
    if which == "mean":
        which = "deaths" if fit.problem.cells.lives else fit.problem.response.quantity
        if which == "dx":
            return _fitted_deaths_distribution(fit, newdata, derivatives)

    lives = rows_as_lives(fit, newdata)
    if lives is not None:
        if which in ("qx", "mx", "deaths"):
            copies = weighting.frequencies(lives) if counts_copies else np.ones(len(lives))
            predicted = _predict_over_lives(fit, lives, which, derivatives, copies)
        else:
            predicted = predict(fit, _rows_at_entry(fit, lives, which), which, derivatives)
        return predicted if newdata is None else _with_every_row(predicted, lives)
    if which == "deaths":
        return _expected_deaths(fit, newdata, derivatives)
    return _predict_intervals(fit, newdata, which, derivatives)


def life_table(fit: Fit, covariates: Covariates) -> LifeTable:
    """Return the fitted life table for one value of each covariate."""
    return schedules(fit, covariates, fit.theta[None]).table()


def schedules(fit: Fit, covariates: Covariates, theta: Array) -> Schedule:
    """Return the closed table for one value of each covariate, at each row of a batch `theta`."""
    support = Support.from_fit(fit)
    rows, notes = support.table_rows(covariates)
    support.check_estimable(rows.columns)
    notes += table_extrapolation_notes(support, rows.columns)
    schedule = model_schedule(fit, theta, rows).to_end_of_life()
    return schedule.with_notes(*notes, *notes_on_rates(fit), first=True).checked()


def difference_points(fit: Fit) -> tuple[Array, Array]:
    """Return the values of `theta` for central differences, and the step in each element.

    The first row is the estimate. A step forward in each element follows, and then a step back.
    """
    steps = fit.model.mean_function.steps(fit.theta)
    shifts = np.vstack([np.zeros(len(steps)), np.diag(steps), -np.diag(steps)])
    return fit.theta + shifts, steps


def central_differences(values: Array, steps: Array) -> Array:
    """Return derivatives, a row for each step, from rows of forward and then backward values."""
    forward, backward = np.split(values, 2)
    return (forward - backward) / (2 * steps[:, None])


def _rows_at_entry(fit: Fit, lives: Cells, which: str) -> pd.DataFrame:
    """Return each life as an age interval that starts at its entry, with its covariates then."""
    check_names(lives, fit.model.needs)
    rows = with_clocks_at_entry(lives, fit.model.needs)
    if which == "mu" and fit.model.origin is None:  # The force is constant in each year of age.
        rows = rows.assign(age=lives.age, width=np.ones(len(lives)))
    else:
        rows = rows.assign(age=lives[ENTRY], width=lives["exposure"].clip(TIME_TOLERANCE))
    return rows.to_frame()[list(dict.fromkeys([*fit.model.needs, "age", "width"]))]


def _with_every_row(predicted: Predicted, lives: Cells) -> Predicted:
    """Return predictions for new lives with their notes, and with any rows outside the study.

    Such a row has no chance of death, and no value of any other quantity.
    """
    values, jacobian = predicted
    notes = [*lives.notes, *values.attrs["notes"]]
    if len(lives) == len(lives.labels):
        return with_notes(values, notes), jacobian
    rows = np.sort(lives.rows)
    every_row = np.full(len(lives.labels), 0.0 if values.name in ("deaths", "qx") else np.nan)
    padded = None if jacobian is None else np.outer(every_row, np.ones(jacobian.shape[1]))
    if padded is not None:
        padded[rows] = dense(jacobian)
    every_row[rows] = values.to_numpy()
    return with_notes(pd.Series(every_row, lives.labels, name=values.name), notes), padded


def _predict_over_lives(
    fit: Fit, lives: Cells, which: str, derivatives: bool, copies: Array
) -> Predicted:
    """Return "qx", "mx" or "deaths" for each life, over the time from its entry to its exit.

    The deaths are those of a number of `copies` of each life.
    """
    lives = replace(lives, table=np.arange(len(lives)))
    lives = with_entry_and_exit(
        lives, lives[ENTRY], np.maximum(lives[EXIT], lives[ENTRY] + TIME_TOLERANCE)
    )
    notes: list[str] = []
    cum_hazard = np.zeros(len(lives))
    jacobian = np.zeros((len(lives), len(fit.theta) if derivatives else 0))
    predict_rates = partial(predict, fit, which="mx", derivatives=derivatives)
    for spells, hazard, gradients in spell_hazards(
        fit, lives, [], predict_rates, derivatives, notes
    ):
        np.add.at(cum_hazard, spells.table, hazard)
        if gradients is not None:
            np.add.at(jacobian, spells.table, gradients)

    if which == "qx":
        values, slope = -np.expm1(-cum_hazard), np.exp(-cum_hazard)
    elif which == "mx":
        values, slope = cum_hazard / lives["exposure"], 1 / lives["exposure"]
    else:
        values, slope = cum_hazard * copies, copies
    predicted = with_notes(lives.series(values, which), notes)
    if not derivatives:
        return predicted, None
    return predicted, (jacobian * slope[:, None])[np.argsort(lives.rows)]


def _expected_deaths(fit: Fit, newdata: NewData | None, derivatives: bool) -> Predicted:
    """Return each row's exposure times m, or times q if the fitted exposures are initial."""
    cells = fit.problem.cells
    rates, jacobian = predict(fit, newdata, "qx" if cells.initial else "mx", derivatives)
    if newdata is None and fit.problem.lives and fit.problem.by_amounts:
        # Deaths are numbers of lives, whatever amounts they were fitted by.
        by_lives = tabulate(weighting.without_amounts(fit.problem.lives), cells.keys)
        cells = by_lives.take(cells.rows)
    exposure = row_exposures(cells.to_frame() if newdata is None else as_rows(newdata))
    deaths = pd.Series(rates.to_numpy() * exposure, rates.index, name="deaths")
    if jacobian is not None:
        jacobian = jacobian * exposure[:, None]
    return with_notes(deaths, rates.attrs["notes"]), jacobian


def _fitted_deaths_distribution(fit: Fit, newdata: NewData | None, derivatives: bool) -> Predicted:
    """Return the d that a `_dx` loss fits: q times survival from the first fitted age."""
    cells = fit.problem.cells
    if newdata is None:
        jacobian = dense(fit.solution.jacobian())[np.argsort(cells.rows)] if derivatives else None
        return with_notes(cells.series(fit.fitted, "dx")), jacobian

    support = Support.from_fit(fit)
    columns, labels = prediction_rows(support, newdata)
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
    predicted = with_notes(pd.Series(values, labels, name="dx"), q.attrs["notes"])
    if q_jacobian is None:
        return predicted, None
    jacobian = dense(q_jacobian) * survival[:, None] + log_survival_jacobian * values[:, None]
    return predicted, jacobian


def _predict_intervals(
    fit: Fit, newdata: NewData | None, which: str, derivatives: bool
) -> Predicted:
    """Return a life-table quantity for rows that are age intervals."""
    support = Support.from_fit(fit)
    columns, labels = prediction_rows(support, newdata)
    _check_ages(support, columns, labels, which)
    columns = columns | {"width": np.nan_to_num(columns["width"], nan=1, posinf=np.inf)}
    direct = _is_model_rate(support, columns, which, fit.model.closure_age)
    notes = _notes_on_rows(support, columns, which, direct)
    if which in CUMULATIVE and _is_dated_by_cohort(support, newdata):
        text = (
            "Each row uses the period table of the year in which its cohort reaches its age. To "
            "follow a cohort through later years, use life_table(cohort=...)."
        )
        notes.append(Note("period_table_for_cohort", text))

    values = np.empty(len(labels))
    jacobians: list[tuple[Array, Jacobian | None]] = []
    batches = list(_table_batches(support, columns, ~direct))
    for _, _, fixed in batches:
        notes += support.notes_on_fixed_covariates(fixed)
    with np.errstate(all="ignore"):  # Values that are not valid are refused below.
        if direct.any():
            rows = take_rows(columns, direct)
            if newdata is not None:
                support.check_estimable(rows)
            values[direct], jacobian = _model_rates(fit, rows, which, derivatives)
            jacobians.append((direct, jacobian))
        for mask, batch_support, fixed in batches:
            values[mask], jacobian, table_notes = _read_from_tables(
                fit, batch_support, take_rows(columns, mask), fixed, which, derivatives
            )
            jacobians.append((mask, jacobian))
            notes += table_notes

    fault = (
        "is outside the range where the fitted law is valid: at or before that age, the law has a "
        "pole, a negative rate or a probability above 1. Predict closer to the fitted data."
    )
    _refuse_rows(support, columns, labels, ~(values >= -1e-15), fault)
    predicted = with_notes(pd.Series(np.maximum(values, 0), labels, name=which), notes)
    if not derivatives or len(jacobians) == 1:
        return predicted, jacobians[0][1]
    combined = np.empty((len(labels), len(fit.theta)))
    for mask, jacobian in jacobians:
        combined[mask] = dense(jacobian)
    return predicted, combined


def _refuse_rows(
    support: Support, columns: Columns, labels: pd.Index, mask: Array, fault: str
) -> None:
    """Raise a `DataError` that names the first row in `mask` and its `fault`, if there is one."""
    if mask.any():
        row = int(mask.argmax())
        place = format_key({name: columns[name][row] for name in (*support.needs, "age")})
        raise DataError(f"Row {python_scalar(labels[row])} ({place}) {fault}")


def _check_ages(support: Support, columns: Columns, labels: pd.Index, which: str) -> None:
    """Refuse rows whose width is needed but unknown, or whose age lies outside a law's range."""
    age, width, omega = columns["age"], columns["width"], support.omega
    refuse = partial(_refuse_rows, support, columns, labels)
    if which in ("qx", "mx", "dx"):
        refuse(
            np.isnan(width),
            "starts none of the fitted age groups, so its width is unknown. Give it a 'width'.",
        )
    if support.origin is None:
        return
    too_old = f"lies past the limiting age, {omega:g}. Fit with a higher omega=."
    if which == "ex":
        refuse(age > omega, too_old)
    elif which == "mx":
        refuse((age >= omega) & np.isinf(width), too_old)
    refuse(
        age < support.origin,
        f"is below age {support.origin:g}, where the law starts. Predict from that age on.",
    )


def _is_dated_by_cohort(support: Support, newdata: NewData | None) -> bool:
    """Return whether the model needs a year, and the new rows give only a cohort."""
    if newdata is None or "year" not in support.needs:
        return False
    return "year" not in tidy_new_rows(as_rows(newdata))


def _notes_on_rows(support: Support, columns: Columns, which: str, direct: Array) -> list[str]:
    """Return notes on the ages and covariate values that the rows use outside the data.

    `direct` marks the rows that are one rate of the model.
    """
    age, width = columns["age"], columns["width"]
    youngest = age
    if which in ("sx", "dx") and support.origin is not None:
        youngest = np.full(len(age), support.origin)
    oldest = age if which in ("mu", "sx") else np.where(np.isinf(width), age, age + width)
    to_end_of_life = (which == "ex") | ((which == "mx") & np.isinf(width))
    last_noted_age = support.omega - NEGLIGIBLE_LAST_YEARS
    oldest = np.where(to_end_of_life, np.fmax(oldest, last_noted_age), oldest)
    notes = extrapolation_notes(support, columns, youngest, oldest)

    starts, widths = support.intervals
    if not support.continuous and (direct & (age >= (starts + widths).max())).any():
        text = (
            "Above the fitted ages, these rates extrapolate the model's own formula. Life tables "
            "use Kannisto's law there, so their rates differ."
        )
        notes.append(Note("predictor_extrapolated", text))
    return notes


def _is_model_rate(support: Support, columns: Columns, which: str, reach: float) -> Array:
    """Return a mask of the rows that are one rate of the model, and so need no life table.

    `closure_age` is the age up to which the model's own rates are used.
    """
    age, width = columns["age"], columns["width"]
    if which in CUMULATIVE:
        return np.zeros(len(age), bool)
    if which == "mu":
        return age < reach
    starts, widths = support.intervals
    is_fitted_open_group = np.isinf(width) & np.isin(age, starts[np.isinf(widths)])
    covariates_change_with_age = (
        "age" in support.needs
        or bool(support.by_age)
        or (support.uses_birth_cohort and "year" in columns)
    )
    takes_any_width = support.continuous and not covariates_change_with_age
    is_one_interval = (width == support.widths(age)) | takes_any_width
    return is_fitted_open_group | (is_one_interval & (age + width <= reach))


def _model_rates(
    fit: Fit, columns: Columns, which: str, derivatives: bool
) -> tuple[Array, Jacobian | None]:
    """Return the model's own rates, converted between m and q as life tables convert them."""
    quantity = which if fit.model.origin is not None else fit.problem.response.quantity
    (rates,), jacobian = fit.model.rates(fit.theta[None], columns, quantity, derivatives)
    age, width = columns["age"], columns["width"]
    # The rows are the rates, and then a step down and a step up for the chain rule.
    converted = np.outer([1, 1 - _CONVERSION_STEP, 1 + _CONVERSION_STEP], rates)
    if which == "qx":
        if quantity == "mx":
            converted = -np.expm1(-cum_hazard_from_mx(age, width, converted))
        converted[:, np.isinf(width)] = 1  # Everyone who enters an open group dies in it.
    elif quantity == "qx":
        converted = mx_from_cum_hazard(age, width, -np.log1p(-converted))
    else:
        return rates, jacobian
    values, lower, upper = converted
    slope = np.nan_to_num((upper - lower) / (2 * _CONVERSION_STEP * rates))
    return values, None if jacobian is None else jacobian * slope[:, None]


def _table_batches(
    support: Support, columns: Columns, wanted: Array
) -> Iterator[tuple[Array, Support, list[str]]]:
    """Divide the `wanted` rows into batches whose life tables can be computed together.

    Each batch is a mask of its rows, the support of their tables, and the covariates that are held
    fixed at every age of those tables.
    """
    if not wanted.any():
        return
    table_names = support.table_names("year" in columns)
    # A covariate that is a function of age in the data is held fixed if a row gives another value.
    from_age = support.covariates_at_ages(support.interval_start(columns["age"]))
    overridden = {name: np.asarray(columns[name]) != from_age[name] for name in from_age}
    # Groups that cover different ages need tables of different lengths.
    groups = {name: columns[name] for name in support.groups} if support.is_unbalanced else {}

    features = {"`open`": np.isinf(columns["width"])} | overridden | groups
    keys, batch_of_row, _ = arrays.distinct_rows(features, list(features), len(wanted))
    for batch in np.unique(batch_of_row[wanted]):
        batch_support = support.for_group({name: keys[name][batch] for name in groups})
        fixed = table_names + [name for name in overridden if keys[name][batch]]
        yield wanted & (batch_of_row == batch), batch_support, fixed


def _read_from_tables(
    fit: Fit, support: Support, columns: Columns, fixed: list[str], which: str, derivatives: bool
) -> tuple[Array, Array | None, list[str]]:
    """Read each row from the life table of its `fixed` covariates.

    Return the values, their Jacobian by central differences if it is wanted, and the tables' notes.
    """
    age = columns["age"]
    width = np.zeros(len(age)) if which in ("sx", "ex", "mu") else columns["width"]
    # Closing a law's table may replace its oldest rates, so it is closed only if that is needed.
    needs_closure = which in CUMULATIVE or np.isinf(width).any() or not support.continuous
    tables, table_of_row, table_count = arrays.distinct_rows(columns, fixed, len(age))
    thetas, steps = difference_points(fit) if derivatives else (fit.theta[None], None)

    values = np.empty((len(thetas), len(age)))
    notes: list[str] = []
    chunk = max(_MOST_TABLES_PER_BATCH // len(thetas), 1)
    for first in range(0, table_count, chunk):
        end = min(first + chunk, table_count)
        rows = np.flatnonzero((table_of_row >= first) & (table_of_row < end))
        starts, widths, interval_of_row = arrays.distinct_intervals(age[rows], width[rows])
        table_age, table_width = support.table_ages_for(which, starts, widths)
        covariates = take_rows(tables, slice(first, end))
        table_rows = support.rows(covariates, end - first, table_age, table_width)
        support.check_estimable(table_rows.columns)

        schedule = model_schedule(fit, thetas, table_rows)
        if needs_closure:
            schedule = schedule.to_end_of_life()
        by_table = schedule.read(which, starts, widths).reshape(len(thetas), table_rows.count, -1)
        values[:, rows] = by_table[:, table_of_row[rows] - first, interval_of_row]
        notes += schedule.notes
    jacobian = None if steps is None else central_differences(values[1:], steps).T
    return values[0], jacobian, notes
