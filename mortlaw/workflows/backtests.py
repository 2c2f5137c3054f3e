"""Judge models on data that they have not seen."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from mortlaw._typing import Array, Data, Seed
from mortlaw.api.keywords import Keywords
from mortlaw.api.model import quiet_fit, result_of
from mortlaw.data.arrays import WEIGHTS, describe
from mortlaw.data.cells import Cells
from mortlaw.data.lives import NOT_A_TABLE
from mortlaw.data.parsing.aliases import our_name
from mortlaw.data.selection import inclusive, numeric
from mortlaw.errors import (
    DataError,
    FormulaError,
    MortlawError,
    check_alpha,
    check_choice,
    check_count,
    counted,
)
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.losses import LOSSES
from mortlaw.estimation.response import Requirements, make_response
from mortlaw.estimation.specification import Options
from mortlaw.forecasting.forecast import Forecast
from mortlaw.formula.presets import parse
from mortlaw.inference.notes import threats_to_forecasts
from mortlaw.inference.support import Support
from mortlaw.models import prepare
from mortlaw.models.linearlink.model import LinearLinkModel
from mortlaw.reporting.table import Table
from mortlaw.tables.lifetable.schedule import expectancy_at_start
from mortlaw.tables.rates.conventions import force_of
from mortlaw.workflows.forecasts import forecast, forecast_cells

#: From rows and a kind of rate to `predicted`, `ci_lower` and `ci_upper`.
Predictor: TypeAlias = Callable[[pd.DataFrame, str], pd.DataFrame]
_RECOMMENDED = ("forecast", "ml.forecast")
_SCORES = ("ME", "MSE", "RMSE", "MAE", "expectancy_error", "coverage")


def backtest(
    formulas: str | Callable[..., Forecast] | Sequence[Any],
    data: Data,
    holdout: int | tuple[float, float] = 10,
    *,
    over: str = "year",
    origins: int = 1,
    log: bool = False,
    observed_expectancy: bool = False,
    model_error: bool | None = None,
    alpha: float = 0.05,
    nsim: int = 500,
    seed: Seed = 0,
    **options: Any,
) -> Table:
    """Fit each model without the last years or the highest ages, and score it on those.

    Parameters
    ----------
    formulas : str or sequence of str
        Among them, "forecast" or the function `mortlaw.forecast` scores that forecast.
    data : DataFrame or path
    holdout : int or pair
        How many of the last years or ages to hold out, or the first and last of them.
    over : {"year", "age"}
    origins : int
        For a rolling origin: repeats the test this many times, each one step earlier.
    log : bool
        Whether errors are in log rates.
    observed_expectancy : bool
        Gives Linear-Link the observed life expectancy of the held-out years, as its paper does.
        That is no true forecast, and its row is labelled.
    model_error : bool, optional
        As for a result's `forecast`.
    alpha, nsim, seed
        The level, paths and seed of the intervals.
    **options
        As for `fit`; `clip` applies only to the models that have cohort effects.

    Returns
    -------
    Table
        A frame with `formula`; `ME`, `MSE`, `RMSE` and `MAE` of predicted less observed rates;
        `expectancy_error`, the mean absolute error in the years lived over the tested ages;
        `coverage`, the share of observed rates inside the intervals, widened for the chance
        variation of deaths; and `cells`.
    """
    listed = [formulas] if isinstance(formulas, str) or callable(formulas) else formulas
    formulas = ["forecast" if each is forecast else each for each in listed]
    fitted = [formula for formula in formulas if formula not in _RECOMMENDED]
    check_choice("over", over := our_name(over, ("year", "age")), ("year", "age"))
    check_count("origins", origins)
    check_alpha(alpha)
    keywords = Keywords.of(**options)
    cells, model = keywords.cells(data, *fitted), keywords.options
    if cells.lives:
        raise DataError(NOT_A_TABLE)
    splits = _splits(cells, over, holdout, origins)

    rows, notes = [], []
    for formula in formulas:
        parsed = parse(formula) if formula in fitted else None
        given = observed_expectancy and over == "year" and parsed and parsed.preset == "linearlink"
        label = f"{formula} (given the observed life expectancy)" if given else formula
        row: dict[str, object] = {"formula": label}
        own = model if parsed and "cohort" in parsed.columns else replace(model, clip=0)
        try:
            scored = []
            for train, test in splits:
                draws = {"nsim": nsim, "seed": seed}
                if parsed is None:
                    predictor, spread = _recommended(train, over, alpha, draws), 0.0
                else:
                    fit = quiet_fit(prepare(formula, train, own), keywords)
                    notes += [f"{formula!r}: {note}" for note in threats_to_forecasts(fit)]
                    path = _observed_expectancy(formula, cells, own) if given else None
                    asked = draws | {"expectancy": path, "model_error": model_error}
                    predictor, spread = _of_fit(fit, over, alpha, asked), fit.estimate.alpha
                scored.append(_score(predictor, test, alpha, spread))
            row |= _summarise(pd.concat(scored, ignore_index=True), log)
        except MortlawError as error:
            if len(formulas) == 1 or isinstance(error, FormulaError):
                raise
            notes.append(f"{formula!r} failed: {error}")
            row |= dict.fromkeys(_SCORES, np.nan) | {"cells": 0}
        rows.append(row)
    on_q = "qx" in cells and not cells.has_counts
    quantity = "probabilities of death" if on_q else "central rates"
    held = numeric(splits[0][1], over, "backtest")
    earlier = f", and from {counted(origins - 1, 'earlier origin')}" if origins > 1 else ""
    head = (
        f"Errors are predicted less observed {'log ' if log else ''}{quantity} at {over}s "
        f"{held.min():g} to {held.max():g}{earlier}. "
        f"Cells without {'deaths' if log else 'data'} are not scored."
    )
    return Table.of(rows, [head, *dict.fromkeys(notes)])


def _splits(
    cells: Cells, over: str, holdout: int | tuple[float, float], origins: int
) -> list[tuple[Cells, Cells]]:
    values = numeric(cells, over, "backtest")
    levels = np.unique(values)
    if not isinstance(holdout, Iterable):
        check_count("holdout", holdout)
        first, end = len(levels) - holdout, len(levels)
    else:
        low, high = inclusive("holdout", holdout)
        first, end = int(np.searchsorted(levels, low)), int(np.searchsorted(levels, high, "right"))
    if first - origins < 0 or end <= first:
        raise DataError(
            f"holdout={holdout!r} with {counted(origins, 'origin')} leaves nothing to fit or to "
            f"test: the data have {counted(len(levels), over)}, {levels[0]:g} to {levels[-1]:g}. "
            "To hold out ages, pass over='age'."
        )
    ranges = [(levels[first - back], levels[end - 1 - back]) for back in range(origins)]
    masks = [(values < low, (values >= low) & (values <= high)) for low, high in ranges]
    return [(cells.take(train), cells.take(test)) for train, test in masks]


def _observed_expectancy(formula: str, cells: Cells, options: Options) -> dict[float, float]:
    model = prepare(formula, cells, options).model
    assert isinstance(model, LinearLinkModel)
    return dict(zip(model.periods, model.expectancy, strict=True))


def _recommended(train: Cells, over: str, alpha: float, draws: dict[str, Any]) -> Predictor:
    if over != "year":
        raise MortlawError("ml.forecast goes on in years, not in ages. Drop over='age'.")
    return partial(_forecast, partial(forecast_cells, train, **draws), alpha)


def _of_fit(fit: Fit, over: str, alpha: float, options: dict[str, Any]) -> Predictor:
    result, support = result_of(fit), Support.of(fit)
    if over == "year" and ("year" in support.needs or support.born):
        return partial(_forecast, partial(result.forecast, **options), alpha)
    return lambda frame, which: result.get_prediction(frame, which).summary_frame(alpha)


def _forecast(
    to_years: Callable[[Array], Forecast], alpha: float, frame: pd.DataFrame, which: str
) -> pd.DataFrame:
    rates = to_years(np.unique(frame["year"])).summary_frame(which, alpha)
    keys = list(rates.columns[:-3])
    predicted = frame[keys].astype(rates[keys].dtypes.to_dict()).merge(rates, how="left", on=keys)
    if (unseen := predicted["predicted"].isna()).any():
        where = describe(frame[keys][unseen].iloc[0].to_dict())
        raise DataError(f"The fitted years do not have {where}.")
    return predicted


def _score(predictor: Predictor, test: Cells, alpha: float, spread: float) -> pd.DataFrame:
    """Return the held-out cells with observed and predicted rates; `spread` is a negbin's alpha."""
    test = test.take(np.isfinite(test.width)) if np.isinf(test.width).any() else test
    loss = LOSSES["poisson" if test.has_counts else "squared"]
    test, response = make_response(test, loss, Requirements({}, rate="qx"))
    frame = pd.DataFrame({n: v for n, v in test.columns.items() if n != WEIGHTS})
    predicted = predictor(frame, response.quantity)
    centre, lower, upper = predicted[["predicted", "ci_lower", "ci_upper"]].to_numpy().T
    variance = centre / response.exposure + spread * centre**2
    noise = special.ndtri(1 - alpha / 2) * np.sqrt(variance) * response.loss.counts
    error = response.observed - centre
    inside = np.abs(error) <= np.hypot(np.where(error > 0, upper, lower) - centre, noise)
    scored = pd.DataFrame({"observed": response.observed, "predicted": centre, "inside": inside})
    scored["expectancy"] = np.nan
    for _, rows in test.tables():
        age, width = test.age[rows], test.width[rows]
        rates = np.array([centre[rows], response.observed[rows]])
        if np.allclose(np.diff(age), width[:-1]):
            mx = force_of(rates, response.quantity, width)
            scored.loc[rows.start, "expectancy"] = np.subtract(*expectancy_at_start(age, width, mx))
    return scored


def _summarise(scored: pd.DataFrame, log: bool) -> dict[str, object]:
    used = scored[scored["observed"] > 0] if log else scored
    predicted, observed = used["predicted"], used["observed"]
    error = np.log(predicted / observed) if log else predicted - observed
    square = (error**2).mean()
    of_rates = error.mean(), square, np.sqrt(square), error.abs().mean()
    values = *of_rates, scored["expectancy"].abs().mean(), scored["inside"].mean()
    return dict(zip(_SCORES, values, strict=True)) | {"cells": len(used)}
