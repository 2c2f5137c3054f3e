"""Say what a set of lives adds up to, so that a user can notice a column that was misread."""

import numpy as np
from scipy.special import pdtr

from mortlaw._typing import Array
from mortlaw.data.arrays import LIFE, WEIGHTS
from mortlaw.data.cells import Cells
from mortlaw.data.parsing.dates import DAY, date_text
from mortlaw.data.spells import BIRTH, ENTRY, EXIT
from mortlaw.errors import counted
from mortlaw.notes import Note

#: The lengths in years of the last periods whose deaths are compared with those before.
_LAST_PERIODS = (0.25, 0.5, 1.0, 2.0, 3.0)
#: The years before a last period that give the death rate expected in it.
_REFERENCE_YEARS = 2
#: A last period has far too few deaths if it has less than this share of those expected,
_LOWEST_SHARE = 0.25
#: and so few would occur by chance with less than this probability.
_SIGNIFICANCE = 1e-4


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

    That happens if the end of the study is later than the records of deaths. The deaths after each
    of several times are compared with those expected at the crude rate of the two years before it.
    Given the total of both periods, their number is binomial, for which the Poisson tail is a
    conservative approximation. The note is about the period with the least likely count.
    """
    if BIRTH not in lives or not lives["deaths"].any():
        return []
    start, end = lives[ENTRY] + lives[BIRTH], lives[EXIT] + lives[BIRTH]
    death_times = end[lives["deaths"] > 0]
    cuts = [*(end.max() - np.array(_LAST_PERIODS)), death_times.max() + DAY]
    findings = []
    for cut in cuts:
        exposure = (end - np.maximum(start, cut)).clip(0).sum()
        before = (np.minimum(end, cut) - np.maximum(start, cut - _REFERENCE_YEARS)).clip(0).sum()
        deaths = int((death_times >= cut).sum())
        deaths_before = int((death_times >= cut - _REFERENCE_YEARS).sum()) - deaths
        if not (exposure and before):
            continue
        expected = exposure * deaths_before / before
        chance = pdtr(deaths, (deaths + deaths_before) * exposure / (exposure + before))
        if deaths < _LOWEST_SHARE * expected and chance < _SIGNIFICANCE:
            findings.append((chance, cut, exposure, deaths, expected))
    if not findings:
        return []
    _, cut, exposure, deaths, expected = min(findings)
    text = (
        f"From {date_text(cut)} there are {exposure:,.0f} person-years but "
        f"{counted(deaths, 'death')}, where the rate of the two years before would give "
        f"{expected:,.0f}. If deaths are not yet recorded for that time, the rates are too low. "
        f"End the study when they are complete, as with study=(None, '{date_text(cut - DAY)}')."
    )
    return [Note("few_deaths_at_end", text)]
