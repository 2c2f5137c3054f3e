"""Life tables, and the actuarial and demographic tools that work on tables of death rates.

Each subpackage imports only from those above it in this list:

rates
    One table's rates as arrays, how they are read from data, and the life table conventions.
closure
    Death rates at the oldest ages.
lifetable
    `LifeTable` with its present values, and `Schedule`, through which models produce tables.
actuarial
    Two lives, improvement scales and standard tables.
demography
    Graduation, closing, regrouping, standardisation, decomposition and comparisons.
"""

from mortlaw.tables.actuarial.projection import project
from mortlaw.tables.actuarial.two_lives import two_lives
from mortlaw.tables.demography.closing import close
from mortlaw.tables.demography.comparisons import expectancy_gains, premiums
from mortlaw.tables.demography.decomposition import decompose
from mortlaw.tables.demography.graduation import graduate
from mortlaw.tables.demography.improvements import improvement
from mortlaw.tables.demography.ratios import mortality_ratio
from mortlaw.tables.demography.regrouping import regroup
from mortlaw.tables.demography.standardisation import standardise
from mortlaw.tables.demography.ungrouping import ungroup
from mortlaw.tables.lifetable.from_data import life_table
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
