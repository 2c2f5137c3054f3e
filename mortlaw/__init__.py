"""Mortality models in one line: a formula goes in, and a statsmodels result comes out."""

from mortlaw import laws
from mortlaw._version import __version__
from mortlaw.api.law import law
from mortlaw.api.model import MortalityModel, fit, load
from mortlaw.api.results import MortalityResults
from mortlaw.data import datasets
from mortlaw.errors import DataError, FormulaError, MortlawError
from mortlaw.inference.lrtest.comparison import BoundaryWarning
from mortlaw.readers import File, read
from mortlaw.tables import (
    LifeTable,
    close,
    decompose,
    expectancy_gains,
    graduate,
    improvement,
    life_table,
    mortality_ratio,
    premiums,
    project,
    regroup,
    standardise,
    two_lives,
    ungroup,
)
from mortlaw.workflows.anova import anova, lr_test
from mortlaw.workflows.backtests import backtest
from mortlaw.workflows.experience import actual_expected, exposures
from mortlaw.workflows.forecasts import forecast
from mortlaw.workflows.many import fit_many
from mortlaw.workflows.ranking import select

__all__ = [
    "BoundaryWarning",
    "DataError",
    "File",
    "FormulaError",
    "LifeTable",
    "MortalityModel",
    "MortalityResults",
    "MortlawError",
    "__version__",
    "actual_expected",
    "anova",
    "backtest",
    "close",
    "datasets",
    "decompose",
    "expectancy_gains",
    "exposures",
    "fit",
    "fit_many",
    "forecast",
    "graduate",
    "improvement",
    "law",
    "laws",
    "life_table",
    "load",
    "lr_test",
    "mortality_ratio",
    "premiums",
    "project",
    "read",
    "regroup",
    "select",
    "standardise",
    "two_lives",
    "ungroup",
]
