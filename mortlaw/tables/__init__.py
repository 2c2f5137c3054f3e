"""Life tables, premiums, graduation and improvement."""

from mortlaw.tables.closure import close
from mortlaw.tables.couples import two_lives
from mortlaw.tables.decomposition import decompose
from mortlaw.tables.graduation import graduate
from mortlaw.tables.improvements import improvement
from mortlaw.tables.life import LifeTable
from mortlaw.tables.observed import life_table
from mortlaw.tables.projection import project
from mortlaw.tables.ratios import mortality_ratio
from mortlaw.tables.regrouping import regroup
from mortlaw.tables.side_by_side import expectancy_gains, premiums
from mortlaw.tables.standardisation import standardise
from mortlaw.tables.ungrouping import ungroup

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
