"""Carry period and cohort series forward.

A series goes on from its last value along its own straight line. What a model adds to that line is
kept apart, as a deviation whose first row is the central forecast and whose others are simulated.
"""

from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from mortlaw._typing import Array, Order
from mortlaw.errors import DataError, MortlawError, listing
from mortlaw.forecasting.arima import arima
from mortlaw.forecasting.options import ForecastOptions

#: Up to this share of a series' yearly changes may be sampling noise before it is taken out; so a
#: large population keeps the textbook's random walk.
_TOLERATED_NOISE = 0.5
#: From this share on, by the fit's standard errors, the data count as thin.
_THIN = 1 / 3
#: The most that a series which reverts keeps of its distance from its mean, each year.
_MOST_PERSISTENCE = 0.98


@dataclass(frozen=True, eq=False)
class Series:
    """A fitted series.

    Attributes
    ----------
    times, values : ndarray
        Where it is known.
    errors : ndarray
        Rows whose squares sum to the variance of any combination of the values.
    reverts : bool
        Whether it returns to its mean, and has no drift.
    """

    name: str
    times: Array
    values: Array
    errors: Array
    reverts: bool = False

    def take(self, kept: Array) -> "Series":
        """Keep some times."""
        return replace(
            self, times=self.times[kept], values=self.values[kept], errors=self.errors[:, kept]
        )


@dataclass(frozen=True, eq=False)
class Walk:
    """A series that is carried on.

    Attributes
    ----------
    start : float
        The time that it goes on from.
    ends : ndarray
        The two times between which its line has its slope; if they are one, it is level.
    ahead, deviations : ndarray
        The later times, and each path's distance from the line there.
    """

    start: float
    ends: Array
    ahead: Array
    deviations: Array

    def change(self, at_ends: Array, at: Array, members: slice) -> Array:
        """Return how far it has moved since its start, given a batch of its values at `ends`."""
        slope = np.diff(at_ends) / (np.ptp(self.ends) or 1)
        moved = (
            slope * (at - self.start) + self.deviations[members][:, np.searchsorted(self.ahead, at)]
        )
        return np.where(at > self.start, moved, 0)


def arima_walk(
    series: Series, ahead: Array, order: Order, plan: ForecastOptions, notes: list[str]
) -> Walk:
    """Carry a series of even steps on by its own ARIMA model."""
    times, values = series.times, series.values
    future, own = arima(series.name, values, len(ahead), order, plan.nsim, plan.rng)
    notes += own
    line = values[-1] + (values[-1] - values[0]) / np.ptp(times) * (ahead - times[-1])
    return Walk(times[-1], times[[0, -1]], ahead, future - line)


def period_walks(plan: ForecastOptions, every: list[Series], notes: list[str]) -> list[Walk]:
    """Carry period series on from their own last years, and note how."""
    every = [series.take(~np.isin(series.times, plan.skipped)) for series in every]
    low, high = plan.drift_years or (-np.inf, np.inf)
    used = [s if s.reverts else s.take((s.times >= low) & (s.times <= high)) for s in every]
    if (fewest := min(len(series.times) for series in used)) < 3:
        remedy = "Add years" if not (plan.drift_years or plan.skipped) else "Leave more years in"
        raise DataError(
            f"A random walk needs at least 3 years in each group, and has {fewest}. {remedy}."
        )
    starts = np.array([series.times[-1] for series in every])
    ahead = np.append(plan.known[plan.known > starts.min()], plan.future)

    walks: dict[int, Walk] = {}
    for at, series in enumerate(used):
        if plan.period and not series.reverts:
            later = ahead[ahead > starts[at]]
            if len(np.unique(np.diff(np.append(series.times, later)))) > 1:
                raise MortlawError(
                    "ARIMA needs evenly spaced years, with drift_years= up to the one that it "
                    "starts from. Leave period= out for a random walk."
                )
            walks[at] = arima_walk(series, later, plan.period, plan, notes)
    if rest := [at for at in range(len(used)) if at not in walks]:
        joint = _joint_walks(plan, [used[at] for at in rest], starts[rest], ahead, notes)
        walks |= zip(rest, joint, strict=True)

    if plan.drift_years:
        notes.append(f"The drift and the size of shocks are those of {low:g} to {high:g}.")
    if plan.skipped:
        notes.append(
            f"The drift and the jump-off leave out {listing(map('{:g}'.format, plan.skipped))}."
        )
    if starts.min() < max(set(plan.known) - set(plan.skipped)):
        notes.append(
            f"Each group goes on from its own last year with deaths; the first is {starts.min():g}."
        )
    return [walks[at] for at in range(len(used))]


def _joint_walks(
    plan: ForecastOptions, every: list[Series], starts: Array, ahead: Array, notes: list[str]
) -> list[Walk]:
    """Return random walks with drift, and AR(1) series that revert, whose shocks are correlated."""
    if not all(series.reverts for series in every):
        notes.append("Period series follow a multivariate random walk with drift.")
    innovations, persistence = np.zeros((len(every), len(plan.known) - 1)), np.ones((len(every), 1))
    for at, series in enumerate(every):
        persistence[at], shocks = (
            _reverting(series, notes) if series.reverts else (1, _shocks(series, notes))
        )
        innovations[at, np.searchsorted(plan.known, series.times[1:]) - 1] = shocks
    root = np.linalg.qr(innovations.T, mode="r")  # a square root of their covariance, of any rank
    since, rng, nsim = np.maximum(ahead - starts[:, None], 0), plan.rng, plan.nsim
    spans = np.array([[np.inf if series.reverts else np.ptp(series.times)] for series in every])
    drift_error = (rng.standard_normal((nsim, len(root))) @ root)[..., None] / np.sqrt(spans)
    paths = (rng.standard_normal((len(ahead), nsim, len(root))) @ root).transpose(1, 2, 0)
    paths *= np.sqrt(gaps := np.diff(since, prepend=0))
    for step in range(1, len(ahead)):
        paths[..., step] += paths[..., step - 1] * persistence[:, 0] ** gaps[:, step]
    distance = np.array([[series.values[-1] - series.values.mean()] for series in every])
    deviations = np.concatenate([np.zeros_like(paths[:1]), paths + drift_error * since])
    deviations += distance * (persistence**since - 1)
    ends = (series.times[[-1 if series.reverts else 0, -1]] for series in every)
    return list(map(Walk, starts, ends, repeat(ahead), deviations.swapaxes(0, 1)))


def _shocks(series: Series, notes: list[str]) -> Array:
    """Return a random walk's yearly shocks, scaled so that their squares sum to their variance."""
    gaps = np.diff(series.times)

    def standardised(values: Array) -> Array:
        steps = np.diff(values)
        drift = steps.sum(axis=-1, keepdims=True) / gaps.sum()
        return (steps - drift * gaps) / np.sqrt(gaps * (len(gaps) - 1))

    shocks = standardised(series.values)
    total = shocks @ shocks + 1e-300
    noise = np.sum(standardised(series.errors) ** 2) / total
    if noise > _THIN:
        # Loadings then chase the noise, of which the standard errors show only a part. All of it
        # shows in how each year's change is undone in the next.
        noise = max(noise, -2 * (shocks[1:] @ shocks[:-1]) / total)
    if noise <= _TOLERATED_NOISE:
        return shocks
    notes.append(
        f"Most of the yearly change in {series.name} is sampling noise, which is not taken for "
        "shocks."
    )
    # What is left cannot be told from anything below the sampling error of the variance.
    return shocks * np.sqrt(max(1 - noise, min(np.sqrt(2 / len(gaps)), 1 - _TOLERATED_NOISE)))


def _reverting(series: Series, notes: list[str]) -> tuple[float, Array]:
    """Return an AR(1)'s yearly persistence about its mean, and its shocks, scaled as above."""
    gaps, away = np.diff(series.times), series.values - series.values.mean()
    lagged = max(away[1:] @ away[:-1] / (away[:-1] @ away[:-1] + 1e-300), 0)
    persistence = min(lagged ** (1 / np.median(gaps)), _MOST_PERSISTENCE)
    notes.append(
        f"{series.name} reverts to its mean, keeping {persistence:.2f} of its distance a year."
    )
    return persistence, (away[1:] - persistence**gaps * away[:-1]) / np.sqrt(gaps * (len(gaps) - 1))
