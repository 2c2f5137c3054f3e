"""The recommended forecast, straight from data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mortlaw._typing import Data, Seed, Span, Years
from mortlaw.api.keywords import Keywords
from mortlaw.data.cells import Cells
from mortlaw.data.lives import NOT_A_TABLE
from mortlaw.data.selection import numeric, refuse_totals, with_time
from mortlaw.data.units import OLDEST
from mortlaw.errors import DataError
from mortlaw.estimation.losses import LOSSES
from mortlaw.estimation.response import Requirements, make_response
from mortlaw.forecasting.forecast import Forecast
from mortlaw.forecasting.options import make_plan
from mortlaw.forecasting.statespace.model import Improvement
from mortlaw.forecasting.statespace.recommended import StateSpaceSource
from mortlaw.inference.support import Support
from mortlaw.tables.lifetable.schedule import OMEGA

#: The most years that a history may span, each of which is one step of the filter.
_LONGEST = 1000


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
    """Forecast mortality with no formula: recent improvement fades into a long-run standard.

    In the manual's back-test this beat every fitted model, and its intervals held.

    Parameters
    ----------
    data : DataFrame, path or list of paths
        Counts or rates by `age` and `year`; about 30 years serve best. Ages and years may be
        grouped, and cells missing. Each group, such as each sex, is forecast alone.
    years : int, pair or sequence
        A horizon such as 20, a last year, an inclusive pair, or the years themselves.
    nsim : int
        The number of simulated paths.
    seed : int, optional
    improvement : float, dict, Series or DataFrame, optional
        The long-run yearly fall in the log rate, such as 0.015: one number; values by age, between
        which it is linear; or a frame of `age` and `improvement`. The default is 4% at birth, 2%
        from 25 to 75, and 0 at 110.
    ages, exposure_type, columns, per
        As for `fit`.

    Returns
    -------
    Forecast

    Examples
    --------
    >>> import mortlaw as ml
    >>> men = ml.datasets.load("denmark").query("sex == 'male'")
    >>> round(ml.forecast(men, 2040).life_table(year=2040).expectancy(65))
    22
    """
    keywords = Keywords.of(ages=ages, exposure_type=exposure_type, columns=columns, per=per)
    return forecast_cells(keywords.cells(data), years, nsim, seed, improvement)


def forecast_cells(
    cells: Cells, years: Years, nsim: int, seed: Seed, improvement: Improvement = None
) -> Forecast:
    """Forecast checked cells."""
    if cells.lives:
        raise DataError(NOT_A_TABLE)
    refuse_totals(cells)
    cells = with_time(cells, {"year"})
    year = numeric(cells, "year", "A forecast")
    cells = cells.assign(year=year).without(np.isnan(year), "with a missing year")
    groups = [name for name in cells.keys if name not in ("year", "year_width", "cohort")]
    for name in groups:
        cells = cells.without(np.asarray(pd.isna(cells[name])), f"with a missing {name}")
    loss = LOSSES["poisson" if cells.has_counts else "squared"]
    cells, response = make_response(cells, loss, Requirements({}))
    since = cells["year"] - cells["year"].min()
    cells.refuse(
        (since % 1 != 0) | (since > _LONGEST),
        f"'year' is not a whole number of years, up to {_LONGEST:,}, after the first",
        "Correct it, or label each period by its first year.",
    )
    if cells.age.max() > OLDEST:
        raise DataError("This forecast is of human lives, by age in years. Fit a model instead.")

    support = Support(cells, [*groups, "age", "year"], OMEGA)
    plan = make_plan(support, years, nsim, seed)
    source = StateSpaceSource(cells, response, plan, improvement, OMEGA)
    return Forecast(source, replace(support, not_estimable=source.not_estimable), plan)
