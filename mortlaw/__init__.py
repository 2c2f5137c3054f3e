"""Mortality models in one line: a formula goes in, and a statsmodels result comes out."""

from mortlaw import laws
from mortlaw._version import __version__
from mortlaw.api.functions import fit, load
from mortlaw.api.law import MortalityLaw, law
from mortlaw.api.model import MortalityModel
from mortlaw.api.prediction import Prediction
from mortlaw.api.results import MortalityResults
from mortlaw.data import datasets
from mortlaw.errors import DataError, FormulaError, MortlawError
from mortlaw.forecasting.forecast import Forecast
from mortlaw.inference.bootstrap import Bootstrap
from mortlaw.inference.lrtest.comparison import BoundaryWarning, LRTest
from mortlaw.readers import File, read
from mortlaw.reporting.table import Table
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
from mortlaw.tables.actuarial.two_lives import TwoLives
from mortlaw.workflows.anova import anova, lr_test
from mortlaw.workflows.backtests import backtest
from mortlaw.workflows.experience import actual_expected, exposures
from mortlaw.workflows.experience_table import ActualExpected
from mortlaw.workflows.forecasts import forecast
from mortlaw.workflows.many import Fits, fit_many
from mortlaw.workflows.ranking import select

__all__ = [
    "ActualExpected",
    "Bootstrap",
    "BoundaryWarning",
    "DataError",
    "File",
    "Fits",
    "Forecast",
    "FormulaError",
    "LRTest",
    "LifeTable",
    "MortalityLaw",
    "MortalityModel",
    "MortalityResults",
    "MortlawError",
    "Prediction",
    "Table",
    "TwoLives",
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
