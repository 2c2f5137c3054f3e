"""Life tables, premiums, graduation and improvement."""

from mortlaw.tables.intervals import expectancy_at_start as expectancy_at_start
from mortlaw.tables.kannisto import kannisto_rates as kannisto_rates
from mortlaw.tables.life import LifeTable

__all__ = ["LifeTable"]
