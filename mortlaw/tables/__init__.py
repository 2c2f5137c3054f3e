"""Life tables, premiums, graduation and improvement."""

from mortlaw.tables.closure import close
from mortlaw.tables.graduation import graduate
from mortlaw.tables.improvements import improvement
from mortlaw.tables.life import LifeTable
from mortlaw.tables.observed import life_table
from mortlaw.tables.ratios import mortality_ratio
from mortlaw.tables.side_by_side import expectancy_gains, premiums
from mortlaw.tables.ungrouping import ungroup

__all__ = [
    "LifeTable",
    "close",
    "expectancy_gains",
    "graduate",
    "improvement",
    "life_table",
    "mortality_ratio",
    "premiums",
    "ungroup",
]
