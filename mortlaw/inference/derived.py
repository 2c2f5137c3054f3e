"""Quantities that follow from the parameters: a law's extras, and a surface's effects."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from mortlaw._typing import Array
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.inference.intervals import critical_value, wald
from mortlaw.predictors.law import LawPredictor
from mortlaw.predictors.linearlink import LinearLinkPredictor
from mortlaw.predictors.schedule import RateSchedule, quantity_of
from mortlaw.predictors.surface import SurfacePredictor


def derived_quantities(fit: Fit) -> Iterator[tuple[str, float, float, str]]:
    """Yield the name, value, standard error and domain of the last weight and the like."""
    predictor, params = fit.predictor, fit.reported[0]
    if not isinstance(predictor, LawPredictor):
        return
    for name, members, share in predictor.parameters.derived:
        variance = fit.cov_params[np.ix_(members, members)].sum()
        yield (
            f"{name} (derived)",
            share - params[members].sum(),
            np.sqrt(variance) if variance > 0 else np.nan,
            "weight",
        )
    for slot in predictor.law.slots:
        rivals = [each for each in predictor.law.slots if each.mixture == slot.mixture]
        if slot.derived and not any(each.free for each in rivals):
            rest = 1 - sum(each.fixed or 0 for each in rivals)
            yield f"{slot.name} (derived)", rest, np.nan, "weight"
        if slot.fixed is not None:
            yield f"{slot.name} (fixed)", slot.fixed, np.nan, "real"
    for single in predictor.law.singles:
        slots = [predictor.law.slots[index] for index in single.slots]
        if all(slot.name in predictor.names or not slot.free for slot in slots):
            for name, function in single.law.derived.items():

                def at(
                    params: Array, function: Callable[..., Array] = function, slots: list = slots
                ) -> float:
                    values = (
                        params[predictor.names.index(s.name)] if s.free else s.fixed for s in slots
                    )
                    return float(function(*values))

                yield (
                    f"{single.name}.{name}",
                    *_delta(fit, at, [s.name for s in slots if s.free]),
                    "positive",
                )


def _delta(fit: Fit, function: Callable[[Array], float], names: list[str]) -> tuple[float, float]:
    """Return a function of some positive parameters, and its standard error."""
    params, used = fit.reported[0], [fit.predictor.names.index(name) for name in names]
    with np.errstate(all="ignore"):  # at a bound it may overflow; it then has no error
        value, gradient = function(params), np.zeros(len(used))
        for index, at in enumerate(used):
            step = 1e-6 * params[at] * (np.arange(len(params)) == at)
            gradient[index] = (function(params + step) - function(params - step)) / (2 * step[at])
        variance = gradient @ fit.cov_params[np.ix_(used, used)] @ gradient
    return value, float(np.sqrt(variance)) if variance > 0 and not fit.held[used].any() else np.nan


def surface_of(fit: Fit, what: str) -> SurfacePredictor:
    """Return a fit's predictor, or say that `what` is for age-by-year models."""
    if not isinstance(fit.predictor, SurfacePredictor):
        raise MortlawError(
            f"{what} is for age-by-year models. For a law use law_params() or components()."
        )
    return fit.predictor


def effects(fit: Fit, alpha: float) -> dict[str, pd.DataFrame]:
    """Return each series of coefficients with its standard errors and intervals."""
    predictor = surface_of(fit, "effects()")
    lower, upper = wald(fit.theta, fit.bse, "real", critical_value(fit, alpha)).T
    whole = {"estimate": fit.theta, "se": fit.bse, "ci_lower": lower, "ci_upper": upper}
    return {
        block.name: pd.DataFrame(
            {name: values[block.span] for name, values in whole.items()},
            pd.Index(block.levels, name=block.over),
        )
        for block in predictor.blocks
        if block.axis
    }


def reduction_rate(fit: Fit, alpha: float) -> pd.Series:
    """Return the mean fall in mortality per period that period plus cohort effects give."""
    predictor = surface_of(fit, "reduction_rate()")
    rates = predictor.on_cells
    if predictor.link != "log" or "year" not in fit.setup.cells:
        raise MortlawError("reduction_rate() needs a model of log(m) over years, such as 'apc'.")
    # Follow each age from one period to the next: its age effect and any constraint cancel.
    cells = fit.setup.cells.columns
    frame = pd.DataFrame(
        {name: cells[name] for name in dict.fromkeys((*fit.setup.cells.keys, "age", "year"))}
    )
    frame["period"] = pd.factorize(frame.pop("year"), sort=True)[0]
    frame["cell"] = np.arange(len(frame))
    pairs = frame.merge(
        frame.assign(period=frame["period"] - 1), on=[c for c in frame if c != "cell"]
    )
    if pairs.empty:
        raise MortlawError("reduction_rate() needs the same ages in two successive periods.")
    contrast = np.subtract(
        *(np.bincount(pairs[c], minlength=len(frame)) for c in ("cell_y", "cell_x"))
    ) / len(pairs)
    sides = rates.sides(fit.theta[None])
    change, gradient = rates.predictor(sides)[0] @ contrast, contrast @ rates.design(sides[0])
    half = critical_value(fit, alpha) * np.sqrt(abs(gradient @ fit.rate_covariance @ gradient))
    values = -np.expm1([change, change + half, change - half])
    return pd.Series(values, ["predicted", "ci_lower", "ci_upper"], name="reduction_rate")


def correlations(fit: Fit) -> pd.DataFrame:
    """Return each age's correlations over the years between log rates and log life expectancy."""
    predictor = fit.predictor
    if not isinstance(predictor, LinearLinkPredictor):
        raise MortlawError("correlations() is for a linearlink fit.")
    observed = RateSchedule(
        predictor.ages, predictor.widths, predictor.observed_mx, predictor.omega
    )
    log_e, columns = pd.Series(np.log(predictor.expectancy)), {}
    for which in ("mx", "qx", "dx"):
        values = pd.DataFrame(
            quantity_of(observed, which), columns=pd.Index(predictor.ages, name="age")
        )
        logs = np.log(values.where(values > 0))
        columns[which] = logs.loc[:, logs.nunique() > 2].corrwith(log_e)
    return pd.DataFrame(columns)
