"""Say what a set of lives adds up to, so that a user can notice a column that was misread."""

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.arrays import LIFE, WEIGHTS
from mortlaw.data.cells import Cells
from mortlaw.data.follow_up import find_shortfall
from mortlaw.data.parsing.dates import DAY, date_text
from mortlaw.data.spells import BIRTH, ENTRY, EXIT
from mortlaw.errors import counted
from mortlaw.notes import Note


def describe_lives(lives: Cells, frequency: Array | None = None) -> Note:
    """Return a note that counts lives, deaths and person-years, with the ranges of ages and dates.

    `lives` holds whole rows or their spells. `frequency` is the number of lives that each stands
    for; without it, the counts ignore any weights.
    """
    weight = np.ones(len(lives)) if frequency is None else np.asarray(frequency, float)
    first_spells = np.unique(lives.columns.get(LIFE, lives.rows), return_index=True)[1]
    count, deaths = weight[first_spells].sum(), weight @ lives["deaths"]
    row_count = len(np.unique(lives.rows))
    text = f"Counted {_number_text(count)} {'life' if count == 1 else 'lives'}"
    if row_count != count:
        text += f" in {counted(row_count, 'row')}"
    text += (
        f", {_number_text(float(deaths))} death{'' if deaths == 1 else 's'} and "
        f"{weight @ lives['exposure']:,.1f} person-years"
    )
    if frequency is None and WEIGHTS in lives:
        text += " before weighting"
    text += f", at ages {lives[ENTRY].min():.1f} to {lives[EXIT].max():.1f}"
    if BIRTH in lives:
        first = (lives[ENTRY] + lives[BIRTH]).min()
        text += f", from {date_text(first)} to {date_text(_last_day(lives))}"
    return Note("lives_counted", f"{text}.")


def _number_text(number: float) -> str:
    """Format a count with commas, and with one decimal if it is not whole."""
    return f"{number:,.1f}".removesuffix(".0")


def _last_day(lives: Cells) -> float:
    """Return a time in the last day of the lives: their latest `end`, or the study's last day."""
    exit_time = lives[EXIT] + lives[BIRTH]
    last = float(exit_time.max())
    is_last = exit_time > last - DAY / 100
    # A period that includes its last day stops at the start of the next, often the 1st of a month.
    was_clipped = "end" in lives and (lives["end"][is_last] > last + DAY / 100).any()
    is_midnight = was_clipped or date_text(last).endswith("-01")
    return last - DAY / 4 if is_midnight and not lives["deaths"][is_last].any() else last


def notes_on_last_period(lives: Cells) -> list[Note]:
    """Return a note if the lives' last months or years have exposure but far too few deaths.

    That happens if the end of the study is later than the records of deaths.
    """
    if BIRTH not in lives:
        return []
    birth = lives[BIRTH]
    shortfall = find_shortfall(lives[ENTRY] + birth, lives[EXIT] + birth, lives["deaths"] > 0)
    if shortfall is None:
        return []
    text = (
        f"From {date_text(shortfall.start)} there are {shortfall.exposure:,.0f} person-years but "
        f"{counted(shortfall.deaths, 'death')}, where the rate of the two years before would give "
        f"{shortfall.expected:,.0f}. If deaths are not yet recorded for that time, the rates are "
        "too low. End the study when they are complete, as with "
        f"study=(None, '{date_text(shortfall.start - DAY / 4)}')."
    )
    return [Note("few_deaths_at_end", text)]
