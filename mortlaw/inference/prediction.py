"""Predictions for new rows, and the rows of a life table."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.data.cells import Cells, Columns, columns_of, covariates_of, describe, plain
from mortlaw.data.columns import tidy_ages
from mortlaw.data.selection import derive_time, with_time
from mortlaw.errors import DataError, MortlawError, check_choice, listing, suggestion
from mortlaw.estimation.fit import Fit
from mortlaw.inference.intervals import critical_value, wald
from mortlaw.predictors.base import QUANTITIES
from mortlaw.predictors.law import LawPredictor
from mortlaw.predictors.schedule import LawSchedule, Schedule


def rows_of(fit: Fit, newdata: Any, ages: bool = True) -> tuple[Columns, pd.Index]:
    """Return the columns and labels of new data, or of the fitted rows in the caller's order."""
    cells, needs = fit.setup.cells, fit.predictor.needs
    if newdata is None:
        order = np.argsort(cells.rows)
        return {name: values[order] for name, values in cells.columns.items()}, cells.labels[
            cells.rows[order]
        ]
    if isinstance(newdata, dict):
        newdata = pd.DataFrame(newdata, index=None if any(map(np.ndim, newdata.values())) else [0])
    if not isinstance(newdata, pd.DataFrame) or not len(newdata):
        raise DataError("newdata is a DataFrame, or a dict of columns, with at least one row.")
    frame = tidy_ages(newdata, keep=needs)
    wanted = [name for name in (*needs, "age", "width", "year", "cohort") if name in frame]
    columns = columns_of(frame[list(dict.fromkeys(wanted))])
    columns |= derive_time(columns, [*needs, "year"]) if "age" in columns else {}
    for name in [*needs, *["age"] * ages]:
        if name not in columns:
            raise DataError(f"newdata needs the column {name!r}, and has {listing(frame.columns)}.")
        bad = np.asarray(pd.isna(columns[name]))
        if (
            bad := bad | ~((columns[name] >= 0) & (columns[name] < 1e3)) if name == "age" else bad
        ).any():
            row = plain(frame.index[bad.argmax()])
            raise DataError(
                f"{name!r} is missing or impossible in row {row} of newdata. Correct it."
            )
    if ages:
        given = columns.get("width", np.full(len(frame), np.nan))
        if (given <= 0).any():
            raise DataError(
                f"'width' is not positive in row {frame.index[(given <= 0).argmax()]} of newdata."
            )
        columns["width"] = np.where(np.isnan(given), _widths(fit, columns["age"]), given)
    return columns, frame.index


def _widths(fit: Fit, age: Array) -> Array:
    """Return the width that each age was or would have been fitted with; NaN if that is unclear."""
    cells = fit.setup.cells
    starts, first = np.unique(cells.age, return_index=True)
    widths = cells.width[first]
    usual = widths[np.isfinite(widths)][-1:].max(initial=1)
    law, steps = isinstance(fit.predictor, LawPredictor), np.diff(np.unique(age))
    if law and len(steps) > 1 and (steps == 1).all():
        return np.ones(len(age))
    at = np.searchsorted(starts, age).clip(max=len(starts) - 1)
    in_step = (usual == 1) | ((age - starts[-1]) % usual == 0) & (age >= usual)
    known = (starts[at] == age) & (np.isfinite(widths[at]) | (not law))
    return np.where(known, widths[at], np.where(in_step, usual, np.nan))


def predict(
    fit: Fit, newdata: Any, which: str, derivatives: bool = False
) -> tuple[pd.Series, Array | None]:
    """Return a quantity for each row, and its derivatives in `theta` if asked."""
    check_choice("which", which, QUANTITIES)
    columns, labels = rows_of(fit, newdata)
    age, omega = columns["age"], fit.predictor.omega

    def refuse(mask: Array, fault: str) -> None:
        if mask.any():
            row = int(mask.argmax())
            where = describe({name: columns[name][row] for name in (*fit.predictor.needs, "age")})
            raise DataError(f"Row {plain(labels[row])} ({where}) {fault}")

    if which in ("qx", "mx", "dx"):
        refuse(
            np.isnan(columns["width"]), "starts none of the fitted age groups. Give it a 'width'."
        )
    columns = columns | {"width": np.nan_to_num(columns["width"], nan=1, posinf=np.inf)}
    if isinstance(fit.predictor, LawPredictor):
        beyond = (age > omega) & (which == "ex") | (age >= omega) & np.isinf(columns["width"]) & (
            which == "mx"
        )
        refuse(beyond, f"lies past the limiting age, {omega:g}. Fit with a higher omega=.")
        refuse(
            age < fit.predictor.law.origin,
            f"is below age {fit.predictor.law.origin:g}, where the law starts.",
        )
    with np.errstate(all="ignore"):  # what is not valid is refused below
        (values,), jacobian = fit.predictor.predict(fit.theta[None], columns, which, derivatives)
    refuse(
        ~(values >= -1e-15),
        "is outside the ages and parameters where the fitted law is valid: up to there it meets "
        "a pole, a negative rate or a probability above 1. Predict nearer the data.",
    )
    return pd.Series(np.maximum(values, 0), labels, name=which), jacobian


class Prediction:
    """Predictions with standard errors by the delta method.

    Attributes
    ----------
    predicted, se : pandas.Series
    """

    def __init__(self, fit: Fit, newdata: Any, which: str) -> None:
        self._fit, self._kind = fit, "weight" if which in ("qx", "sx", "dx") else "positive"
        self.predicted, jacobian = predict(fit, newdata, which, derivatives=True)
        assert jacobian is not None
        with np.errstate(invalid="ignore"):  # an infinite hazard at birth has no error
            variance = (jacobian * (jacobian @ fit.rate_covariance)).sum(axis=1)
        variance = np.where(fit.held.all(), np.nan, np.abs(variance))
        self.se = pd.Series(np.sqrt(variance), self.predicted.index, name="se")

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `predicted`, `se`, `ci_lower` and `ci_upper`.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - alpha. They are symmetric on the log or logit scale.
        """
        value, error = self.predicted.to_numpy(), self.se.to_numpy()
        lower, upper = wald(value, error, self._kind, critical_value(self._fit, alpha)).T
        columns = {"predicted": value, "se": error, "ci_lower": lower, "ci_upper": upper}
        return pd.DataFrame(columns, self.predicted.index)


def covariates_for(
    fit: Fit, given: dict[str, Any], derived: tuple[str, ...] = ()
) -> dict[str, Any]:
    """Check the covariates that pick out one table, and fill in those that have only one value."""
    cells, needs = fit.setup.cells, [name for name in fit.predictor.needs if name != "age"]
    valid = dict.fromkeys([*needs, *cells.covariates])
    for name, value in given.items():
        if name not in valid:
            raise MortlawError(f"The data have no covariate {name!r}. {suggestion(name, valid)}")
        if np.ndim(value) or pd.isna(value):
            raise MortlawError(f"{name}= takes one value, not {value!r}.")
    for name in needs:
        if name not in given and name not in derived:
            levels = pd.factorize(cells[name], sort=True)[1]
            if len(levels) > 1:
                raise MortlawError(
                    f"Say which {name}: the data have {listing(map(plain, levels))}."
                )
            given = given | {name: levels[0]}
    return given


def constant_columns(values: dict[str, Any], size: int) -> Columns:
    """Repeat each value down a column."""
    return {
        name: np.full(size, v, object if isinstance(v, str) else None) for name, v in values.items()
    }


def table_rows(
    fit: Fit, given: dict[str, Any], years: tuple[float, float] | None = None
) -> tuple[Columns, list[str]]:
    """Return the rows of a period, cohort or select life table, and notes on what they cover.

    `years` is the range that the model can speak for, where that is not the fitted one.
    """
    predictor, cells, given, notes = fit.predictor, fit.setup.cells, dict(given), []
    age, width = predictor.table_ages()
    needs, along = predictor.needs, {}
    if "cohort" in given and "year" in given:
        raise MortlawError("Give year= for a period table or cohort= for a cohort table, not both.")
    if "issue_age" in given and "issue_age" not in needs:
        along["duration"] = _durations(fit, age, issue := given.pop("issue_age"))
        keep = age >= issue
        notes.append(f"The rates of duration {along['duration'].max():g} serve as ultimate.")
    elif "cohort" in given and ("year" in needs or "cohort" not in needs):
        along["cohort"] = np.full(len(age), given.pop("cohort"))
        along["year"] = along["cohort"] + age
        first, last = years or _years_known(fit)
        keep = (along["year"] >= first) & (along["year"] <= last)
        if not keep.any():
            raise MortlawError(
                f"That cohort is at none of the fitted ages from {first:g} to {last:g}."
            )
        if not keep.all():
            notes.append(
                f"The years of the model show this cohort from age {age[keep][0]:g} to "
                f"{age[keep][-1]:g} only."
            )
    else:
        keep = age >= 0
    if "cohort" in needs and "cohort" not in given and "cohort" not in along:
        if "year" not in given:
            raise MortlawError("Say which year= or cohort= the table is for.")
        along["cohort"] = given["year"] - age
    given = covariates_for(fit, given, tuple(along))
    ignored = [
        name for name in given if name not in needs and not (name == "year" and "cohort" in needs)
    ]
    notes += [f"The model does not depend on {listing(ignored)}."] * bool(ignored)
    columns = constant_columns(given, len(age)) | along | {"age": age, "width": width}
    columns = {name: values[keep] for name, values in columns.items()}
    if years is None and isinstance(predictor, LawPredictor):
        notes += _extrapolations(cells, {n: columns[n] for n in needs if n in columns})
    elif years is None and "cohort" in needs:
        unseen = np.setdiff1d(columns["cohort"], cells["cohort"]).tolist()
        if unseen:
            notes.append(
                f"Cohorts {listing(map(plain, unseen))} were not fitted; they continue their "
                "neighbours' trend."
            )
    return columns, notes


def _extrapolations(cells: Cells, covariates: Columns) -> Iterator[str]:
    for name in covariates_of(covariates):
        seen, asked = np.asarray(with_time(cells, {name})[name]), np.asarray(covariates[name])
        if seen.dtype.kind in "iuf" and asked.dtype.kind in "iuf":
            beyond = np.maximum(seen.min() - asked, asked - seen.max())
            if beyond.max() > 0:
                yield (
                    f"The rates are extrapolated to {name} {asked[beyond.argmax()]:g}; the data "
                    f"run from {seen.min():g} to {seen.max():g}."
                )


def _years_known(fit: Fit) -> tuple[float, float]:
    """Return the years for which a fit gives rates without a forecast."""
    if "year" not in fit.predictor.needs:
        return -np.inf, np.inf
    year = np.asarray(with_time(fit.setup.cells, {"year"})["year"], float)
    if not isinstance(fit.predictor, LawPredictor):
        return year.min(), year.max()
    origins = [
        each.curve.origin
        for each in fit.predictor.parameters.layouts.values()
        if each.curve and each.curve.name == "year"
    ]
    return max([year.min()] * (not origins) + origins), year.max() if fit.predictor.stepped(
        "year"
    ) else np.inf


def _durations(fit: Fit, age: Array, issue_age: float) -> Array:
    """Return the duration at each attained age; past the last fitted one the rates are ultimate."""
    if "duration" not in fit.predictor.needs:
        raise MortlawError(
            "issue_age= needs a select model, such as 'gompertz ~ duration(carriere)'."
        )
    if issue_age not in age:
        raise MortlawError(
            f"issue_age={issue_age} is not an age of the table, {age[0]:g} to {age[-1]:g}."
        )
    known = np.asarray(fit.setup.cells["duration"], float)
    return np.clip(age - issue_age + known.min(), known.min(), known.max())


def checked(schedule: Schedule) -> Schedule:
    """Refuse a schedule that runs into ages where its law is not valid."""
    values = schedule.hazard if isinstance(schedule, LawSchedule) else schedule.mx
    if (bad := ~np.isfinite(values[0])).any():
        raise DataError(
            f"The law is not valid at age {schedule.age[bad.argmax()]:g}: it meets a pole, a "
            "negative rate or a probability of 1. Use a lower omega=, or close() the rates "
            "before that age."
        )
    return schedule
