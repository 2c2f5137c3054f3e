"""Rate a life table up or down, by a multiple of its force of mortality or by an age shift.

This implements `LifeTable.adjusted`.
"""

from numbers import Real

import numpy as np

from mortlaw.errors import MortlawError
from mortlaw.notes import Note
from mortlaw.tables.lifetable.sampling import DeathCounts
from mortlaw.tables.rates.survival import SurvivalCurve

#: A ratio of this size or more was probably meant as a percentage.
_MIN_LIKELY_PERCENTAGE = 50


def adjust(
    curve: SurvivalCurve, counts: DeathCounts | None, ratio: float, shift: float
) -> tuple[SurvivalCurve, DeathCounts | None, list[str]]:
    """Return the curve with the force of mortality ratio * mu(x + shift), its counts, and notes."""
    if not (isinstance(ratio, Real) and 0 < ratio < np.inf):
        raise MortlawError(f"ratio must be one number above 0, such as 0.9 for 90%, not {ratio!r}.")
    if not (isinstance(shift, Real) and np.isfinite(shift)):
        raise MortlawError(f"shift must be one number of years, such as -2, not {shift!r}.")
    if shift > curve.age[-1]:
        raise MortlawError(
            f"shift={shift:g} is more than the table's last age, {curve.age[-1]:g}, so no ages "
            "would be left. Give a smaller shift."
        )

    # Intervals that would start below age 0 are dropped.
    kept = slice(curve.age.searchsorted(shift), None)
    (scaled,) = curve.with_cum_hazards(curve.cum_hazard[None] * ratio)
    adjusted = SurvivalCurve(
        age=curve.age[kept] - shift,
        width=curve.width[kept],
        cum_hazard=scaled.cum_hazard[kept],
        lived=scaled.lived[kept],
        closed=curve.closed,
    )
    if counts is not None:
        counts = DeathCounts(
            deaths=counts.deaths[kept], hazard_per_death=counts.hazard_per_death[kept] * ratio
        )
    return adjusted, counts, _notes_on_adjustment(adjusted, ratio, shift)


def _notes_on_adjustment(adjusted: SurvivalCurve, ratio: float, shift: float) -> list[str]:
    """Return notes that state the adjustment, and warn if the table now ends too early."""
    notes: list[str] = []
    if ratio != 1:
        text = f"The force of mortality is multiplied by {ratio:g}."
        if ratio >= _MIN_LIKELY_PERCENTAGE:
            text += f" If you meant {ratio:g}%, give ratio={ratio / 100:g}."
        notes.append(Note("hazard_multiplied", text))
    if shift:
        sign = "+" if shift > 0 else "-"
        text = (
            f"Each age x has the rates of age x {sign} {abs(shift):g}, so the table starts at age "
            f"{adjusted.age[0]:g}."
        )
        notes.append(Note("ages_shifted", text))
    if ratio < 1 and adjusted.closed and adjusted.end < np.inf:
        reaching_last = np.exp(adjusted.log_lx[-1])
        if reaching_last > 0.01:
            text = (
                f"Of the lives at age {adjusted.age[0]:g}, {reaching_last:.0%} now reach the last "
                f"interval. The table lets nobody live past age {adjusted.end:g}, so life "
                "expectancy is too short. Extend it with close(table) before you adjust it."
            )
            notes.append(Note("adjusted_table_too_short", text))
    return notes
