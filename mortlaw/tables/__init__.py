"""Life tables, premiums, graduation and improvement."""

from mortlaw.tables.actuarial.projection import project
from mortlaw.tables.actuarial.two_lives import two_lives
from mortlaw.tables.demography.closing import close
from mortlaw.tables.demography.decomposition import decompose
from mortlaw.tables.demography.graduation import graduate
from mortlaw.tables.demography.improvements import improvement
from mortlaw.tables.demography.ratios import mortality_ratio
from mortlaw.tables.demography.regrouping import regroup
from mortlaw.tables.demography.side_by_side import expectancy_gains, premiums
from mortlaw.tables.demography.standardisation import standardise
from mortlaw.tables.demography.ungrouping import ungroup
from mortlaw.tables.lifetable.observed import life_table
from mortlaw.tables.lifetable.table import LifeTable

__all__ = [
    "LifeTable",
    "close",
    "decompose",
    "expectancy_gains",
    "graduate",
    "improvement",
    "life_table",
    "mortality_ratio",
    "premiums",
    "project",
    "regroup",
    "standardise",
    "two_lives",
    "ungroup",
]
