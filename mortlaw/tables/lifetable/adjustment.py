"""A table rated up or down: by a multiple of its force of mortality, or by years of age."""

from dataclasses import replace
from numbers import Real

import numpy as np

from mortlaw.errors import MortlawError
from mortlaw.tables.lifetable.sampling import Counts
from mortlaw.tables.rates.survival import Survival

#: A greater multiple is more likely a percentage than a rating.
_HIGHEST_RATING = 50


def adjusted(
    life: Survival, counts: Counts | None, ratio: float, shift: float
) -> tuple[Survival, Counts | None, list[str]]:
    """Return the rated table, the counts behind it, and notes that say what was done."""
    if not (isinstance(ratio, Real) and 0 < ratio < np.inf):
        raise MortlawError(f"ratio is one number above 0, such as 0.9 for 90%, not {ratio!r}.")
    if not (isinstance(shift, Real) and np.isfinite(shift)):
        raise MortlawError(f"shift is one number of years, such as -2, not {shift!r}.")
    if shift > life.age[-1]:
        raise MortlawError(
            f"shift={shift:g} passes the table's last age, {life.age[-1]:g}. Give fewer years."
        )
    kept = slice(life.age.searchsorted(shift), None)
    (scaled,) = life.with_hazards(life.hazard[None] * ratio)
    life = Survival(
        life.age[kept] - shift,
        life.width[kept],
        scaled.hazard[kept],
        scaled.lived[kept],
        life.closed,
    )
    if counts:
        counts = replace(counts, deaths=counts.deaths[kept], unit=counts.unit[kept] * ratio)
    notes = []
    if ratio != 1:
        meant = f" For {ratio:g}%, give ratio={ratio / 100:g}." if ratio >= _HIGHEST_RATING else ""
        notes.append(f"The force of mortality is multiplied by {ratio:g}.{meant}")
    if shift:
        notes.append(
            f"Each age x has the rates of age x {'+' if shift > 0 else '-'} {abs(shift):g}, so the "
            f"table starts at age {life.age[0]:g}."
        )
    if (
        ratio < 1
        and life.closed
        and (alive := np.exp(life.log_lx[-1])) > 0.01
        and life.end < np.inf
    ):
        notes.append(
            f"Of the lives at age {life.age[0]:g}, {alive:.0%} now reach the last interval, and "
            f"none outlives age {life.end:g}. Extend the table first with close(table)."
        )
    return life, counts, notes
