"""`forecast`, which forecasts data directly by the model in `forecasting/statespace/`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mortlaw._typing import Data, Seed, Span, Years
from mortlaw.api.keywords import Keywords
from mortlaw.data.cells import Cells
from mortlaw.data.lives import NOT_A_TABLE
from mortlaw.data.selection import numeric_column, refuse_totals, with_year_or_cohort
from mortlaw.data.units import MAX_HUMAN_AGE
from mortlaw.errors import DataError
from mortlaw.estimation.losses import LOSSES
from mortlaw.estimation.response import Requirements, make_response
from mortlaw.forecasting.forecast import Forecast
from mortlaw.forecasting.options import forecast_options
from mortlaw.forecasting.statespace.model import Improvement
from mortlaw.forecasting.statespace.recommended import StateSpaceSource
from mortlaw.inference.support import Support
from mortlaw.tables.lifetable.schedule import DEFAULT_OMEGA

#: The most years that the data may span. Each year is one step of the Kalman filter.
_MAX_HISTORY_YEARS = 1000


def forecast(
    data: Data,
    years: Years,
    nsim: int = 1000,
    seed: Seed = None,
    improvement: Improvement = None,
    *,
    ages: Span | None = None,
    exposure_type: str = "central",
    columns: Mapping[str, str] | None = None,
    per: float | None = None,
) -> Forecast:
    """Forecast mortality directly from data, with no formula. This is the recommended forecast.

    Recent improvement fades into a long-term rate, as in the CMI's projections. The model is a
    state-space model, in which the log rate at each age is a level plus a cohort effect, and it is
    estimated by the Kalman filter. In the manual's back-test on national populations, it was more
    accurate than every fitted model, and its 95% intervals covered 96% of later rates. Its
    constants were tuned on the same populations, and no horizon beyond 20 years was tested.

    Parameters
    ----------
    data : DataFrame, path or list of paths
        Counts or rates by `age` and `year`, ideally for about 30 years. Ages and years may be
        grouped, and cells may be missing. Each group, such as each sex, is forecast separately.
    years : int, pair or sequence
        A horizon such as 20, a last year such as 2050, a tuple of the first and last year, or a
        list of years.
    nsim : int, default 1000
        The number of simulated paths.
    seed : int, optional
        The seed of the simulations. The central forecast does not depend on it.
    improvement : float, dict, Series or DataFrame, optional
        The long-term yearly fall in the log death rate, such as 0.015 for 1.5%. Give one number,
        values by age (which are interpolated linearly), or a frame of `age` and `improvement`. The
        default is 4% at birth, 2% from age 25 to 75, and 0 at 110, all multiplied by a factor that
        is estimated from the data and shrunk towards 1.
    ages : pair, optional
        The first and last age to use. Both ends are included.
    exposure_type : {"central", "initial"}, default "central"
        Whether `exposure` counts person-years, or the lives that enter each age interval.
    columns : dict, optional
        A mapping from the data's column names to mortlaw's, such as `{"D": "deaths"}`.
    per : float, optional
        The number of lives that the data's rates refer to, such as 1000.

    Returns
    -------
    Forecast
        With `summary_frame()`, `life_table()`, `interval()`, `paths()` and `plot()`.

    References
    ----------
    Durbin, J. and Koopman, S. J. (2012). Time Series Analysis by State Space Methods, 2nd edition.
    Oxford University Press.

    Examples
    --------
    >>> import mortlaw as ml
    >>> men = ml.datasets.load("denmark").query("sex == 'male'")
    >>> round(ml.forecast(men, 2040).life_table(year=2040).expectancy(65))
    21
    """
    keywords = Keywords.from_keywords(
        ages=ages, exposure_type=exposure_type, columns=columns, per=per
    )
    return forecast_cells(keywords.cells(data), years, nsim, seed, improvement)


def forecast_cells(
    cells: Cells, years: Years, nsim: int, seed: Seed, improvement: Improvement = None
) -> Forecast:
    """Return the state-space forecast of data that have been read. See `forecast`."""
    if cells.lives:
        raise DataError(NOT_A_TABLE)
    refuse_totals(cells)
    cells = with_year_or_cohort(cells, {"year"})
    year = numeric_column(cells, "year", "A forecast")
    cells = cells.assign(year=year).drop_with_note(np.isnan(year), "with a missing year")
    groups = [name for name in cells.keys if name not in ("year", "year_width", "cohort")]
    for name in groups:
        cells = cells.drop_with_note(np.asarray(pd.isna(cells[name])), f"with a missing {name}")
    loss = LOSSES["poisson" if cells.has_counts else "squared"]
    cells, response = make_response(cells, loss, Requirements({}))
    elapsed = cells["year"] - cells["year"].min()
    cells.raise_where(
        (elapsed % 1 != 0) | (elapsed > _MAX_HISTORY_YEARS),
        "'year' is not valid",
        f"Each year must be a whole number of years, at most {_MAX_HISTORY_YEARS:,}, after the "
        "earliest one. Correct it, or label each period by the year in which it starts.",
    )
    if cells.age.max() > MAX_HUMAN_AGE:
        raise DataError(
            "ml.forecast is for human lives, by age in years, and these ages reach "
            f"{cells.age.max():g}. Convert the ages to years, or fit a model and use its "
            "forecast()."
        )

    support = Support(cells, [*groups, "age", "year"], DEFAULT_OMEGA)
    options = forecast_options(support, years, nsim, seed)
    source = StateSpaceSource(cells, response, options, improvement, DEFAULT_OMEGA)
    return Forecast(source, replace(support, not_estimable=source.not_estimable), options)
