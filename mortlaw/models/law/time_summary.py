"""The parameters of a law at the first and the last fitted time, with which its summary begins.

The coefficients of a curve in time are often poorly determined: an asymptote lies beyond the data,
and a and b are nearly collinear. The values at the two ends of the data are well determined, and
are easier to read.

`models/law/__init__.py` defines the terms "covariate pattern" and "Carriere curve".
"""

from typing import NamedTuple

import numpy as np

from mortlaw._typing import Array, Covariates
from mortlaw.data.arrays import Columns, distinct_rows, format_key, take_rows
from mortlaw.estimation.covariance import CovarianceMatrix
from mortlaw.estimation.curvature import invert
from mortlaw.estimation.fit import Fit
from mortlaw.laws.composite import LawParameter
from mortlaw.models.law.clauses import HAZARD
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.reporting.description import ChangesOverTime, ParameterChange, ValueInTime

#: With more groups than this, only the reference group is shown.
_MAX_GROUPS = 4
#: The number of times at which a curve is evaluated, to find where half of its change is done.
_GRID_POINTS = 201
#: A change smaller than this share of the value is not printed, and so has no halfway time.
_SMALLEST_CHANGE = 1e-5


class _Group(NamedTuple):
    """The covariates of a group other than time, and its two rows at the first and last time."""

    key: Covariates
    ends: Columns


def changes_over_time(model: CompiledLaw, fit: Fit) -> ChangesOverTime | None:
    """Return each law parameter at the first and last fitted time, or None if none moves."""
    time = model.time_column
    if time is None or time == "age":
        return None
    groups, group_count = _groups_shown(model, time)
    errors = _StandardErrors(fit)
    changes = []
    for group in groups:
        changes += _changes_in_group(model, fit, time, group, errors)
    if all(len(change.values) == 1 for change in changes):
        return None

    footnotes = []
    if len(groups) < group_count:
        footnotes.append(
            f"These are the values at {format_key(groups[0].key)}. law_params() gives them for "
            "other covariates."
        )
    if any(np.isfinite(change.halfway) for change in changes):
        footnotes.append(
            f"halfway: the {time} by which half of the change from the first value to the last had "
            "happened."
        )
    if errors.widened:
        footnotes.append(
            "These standard errors include the uncertainty of the coefficients at a bound. Those "
            "in the next table treat them as known."
        )
    return ChangesOverTime(time, changes, footnotes)


def _groups_shown(model: CompiledLaw, time: str) -> tuple[list[_Group], int]:
    """Return the groups to show, and the number of groups in the data.

    Each of a few groups has its own first and last time. Of many groups, as with a continuous
    covariate, only the reference group is shown, at the first and last time of all the data.
    """
    patterns = model.patterns
    other_names = [name for name in model.needs if name != time]
    keys, group_of, group_count = distinct_rows(patterns, other_names, model.pattern_count)
    time_order = distinct_rows(patterns, [time], model.pattern_count)[1]
    if group_count <= _MAX_GROUPS:
        members = {group: np.flatnonzero(group_of == group) for group in range(group_count)}
    else:
        reference = group_of[model.parameter_map.pattern_rank.argmin()]
        members = {reference: np.arange(model.pattern_count)}

    groups = []
    for group, rows in members.items():
        first_and_last = rows[[time_order[rows].argmin(), time_order[rows].argmax()]]
        ends = take_rows(keys, np.full(2, group)) | {time: patterns[time][first_and_last]}
        groups.append(_Group({name: values[group] for name, values in keys.items()}, ends))
    return groups, group_count


class _StandardErrors:
    """The delta method for functions of `theta`, allowing for the elements that are at a bound.

    A fit's covariance treats those elements as known, although the true values may lie well inside
    their bounds. So each variance is multiplied by g' I^-1 g / g' I_f^-1 g. Here g is the gradient,
    I is the information of all of `theta`, and I_f is its block for the elements not at a bound.
    The result is the variance of the estimator without bounds. As a ratio, the correction also
    applies to a robust covariance.

    Attributes
    ----------
    widened : bool
        Whether any element is at a bound, so that the correction applies.
    """

    def __init__(self, fit: Fit) -> None:
        self._covariance = fit.covariance
        self._available = not fit.covariance.no_standard_error.all()
        self.widened = self._available and bool(fit.covariance.curvature.at_bound.any())
        if self.widened:
            no_constraints = np.zeros((0, len(fit.theta)))
            self._without_bounds = CovarianceMatrix(
                invert(fit.solution.information, no_constraints)
            )
            self._given_bounds = CovarianceMatrix(fit.covariance.curvature.inverse)
        self._largest_relative_error = fit.model.mean_function.largest_relative_error

    def standard_error_of(
        self, parameter: LawParameter, value: float, gradient: Array
    ) -> tuple[float, str]:
        """Return the standard error of a law parameter's value; or NaN, and any reason for that."""
        if parameter.fixed is not None:
            return np.nan, "fixed"
        elements = np.flatnonzero(gradient)
        if not len(elements):  # the multiplier of the hazard is 1 at the origin, by definition
            return np.nan, "reference" if parameter is HAZARD else ""
        if not self._available:
            return np.nan, ""
        curvature = self._covariance.curvature
        if curvature.at_bound[elements].all():
            return np.nan, "at bound"
        if curvature.no_information[elements].any() and not parameter.derived:
            return np.nan, "not identified"

        variance = self._covariance.unconditional.variances(gradient)
        if self.widened:
            given_bounds = self._given_bounds.variances(gradient)
            if given_bounds == 0:  # a curve has reached an asymptote that is at a bound
                return np.nan, "at bound"
            without_bounds = max(self._without_bounds.variances(gradient), given_bounds)
            variance = variance / given_bounds * without_bounds
        error = float(np.sqrt(variance))
        if parameter.positive and error > self._largest_relative_error * value:
            return np.nan, "not identified"
        return error, ""


def _changes_in_group(
    model: CompiledLaw, fit: Fit, time: str, group: _Group, errors: _StandardErrors
) -> list[ParameterChange]:
    """Return the first and last value of each law parameter in one group."""
    values = model.parameter_values(fit.theta, group.ends, 2)
    jacobian = model.parameter_map.design_at(group.ends, 2).values(fit.theta[None], True)[1]
    assert jacobian is not None
    estimable = ~model.not_estimable(group.ends)
    halfway = _halfway_times(model, fit, time, group)

    changes = []
    for position, parameter in enumerate(model.law_parameters):
        first, last = values[:, position]
        gradients = jacobian[0, :, position]
        is_constant = np.allclose([first, *gradients[0]], [last, *gradients[1]], rtol=1e-12, atol=0)
        has_one_time = group.ends[time][0] == group.ends[time][1]
        points = []
        for end in range(1 if is_constant else 2):
            when = None if is_constant and not has_one_time else group.ends[time][end]
            if not estimable[end]:
                points.append(ValueInTime(when, np.nan, np.nan, "not identified"))
                continue
            value = values[end, position]
            points.append(
                ValueInTime(
                    when, value, *errors.standard_error_of(parameter, value, gradients[end])
                )
            )
        kind = "weight" if parameter.mixture else "positive" if parameter.positive else "real"
        changes.append(
            ParameterChange(
                group=format_key(group.key),
                component=parameter.component,
                symbol=parameter.symbol or "multiplier",
                kind=kind,
                values=points,
                halfway=halfway[position],
            )
        )
    return changes


def _halfway_times(model: CompiledLaw, fit: Fit, time: str, group: _Group) -> Array:
    """Return the time at which each law parameter passes the mean of its first and last values.

    This is half of the change within the data. Half of the change to the asymptote would often lie
    beyond the data, and be as poorly determined as the asymptote. The result is NaN for a
    parameter with no Carriere curve. It is rounded up if the fitted times are whole numbers.
    """
    halfway = np.full(len(model.law_parameters), np.nan)
    fitted_times = np.asarray(model.patterns[time])
    has_curve = np.isfinite(model.mean_function.design.asymptotes(fit.theta[None])[0, 0])
    if not has_curve.any() or fitted_times.dtype.kind not in "iuf":
        return halfway

    first, last = group.ends[time]
    if model.parameters_by_level(time):  # another parameter has values only at the fitted times
        times = np.unique(fitted_times[(first <= fitted_times) & (fitted_times <= last)])
    else:
        times = np.linspace(first, last, _GRID_POINTS)
    rows = take_rows(group.ends, np.zeros(len(times), int)) | {time: times}
    paths = model.parameter_values(fit.theta, rows, len(times))
    for position in np.flatnonzero(has_curve):
        path = paths[:, position]
        change = path[-1] - path[0]
        if abs(change) <= _SMALLEST_CHANGE * abs(path[0]):
            continue
        progress = (path - path[0]) / change
        after = int(np.argmax(progress >= 0.5))
        around = slice(after - 1, after + 1)
        halfway[position] = np.interp(0.5, progress[around], times[around])
    return np.ceil(halfway) if (fitted_times % 1 == 0).all() else halfway.round(2)
