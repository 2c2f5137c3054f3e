"""Extrapolate period and cohort series, by a multivariate random walk, AR(1) or ARIMA.

A forecast is stored in two parts: a straight line through the first and last fitted values, and
each path's deviation from that line. A model can then redraw the line for each draw of its
parameters, which brings their uncertainty into the forecast.
"""

from dataclasses import dataclass, replace

import numpy as np

from mortlaw._typing import Array, Order
from mortlaw.errors import DataError, MortlawError, listing
from mortlaw.forecasting.arima import simulate_arima
from mortlaw.forecasting.options import ForecastOptions
from mortlaw.notes import Note

#: Sampling noise is removed from the variance of a series' yearly changes only if it is more than
#: this share of that variance. A large population therefore keeps the textbook random walk.
_MAX_IGNORED_NOISE_SHARE = 0.5
#: If the standard errors imply a larger share of noise than this, the share is also estimated from
#: the autocorrelation of the yearly changes.
_SPARSE_DATA_NOISE_SHARE = 1 / 3
#: The largest yearly AR(1) coefficient of a series that reverts to its mean.
_MAX_AR_COEFFICIENT = 0.98


@dataclass(frozen=True, eq=False)
class Series:
    """The fitted values of one period or cohort series.

    Attributes
    ----------
    name : str
        What notes call the series.
    times, values : ndarray, shape (times,)
        The years or cohorts, and the estimate for each.
    errors : ndarray, shape (any, times)
        A square root of the sampling covariance of `values`, which is `errors.T @ errors`.
    reverts : bool
        Whether the series is an AR(1) about its mean, and not a random walk with drift.
    """

    name: str
    times: Array
    values: Array
    errors: Array
    reverts: bool = False

    def take(self, kept: Array) -> "Series":
        """Return the series at the times that a mask or an index selects."""
        return replace(
            self, times=self.times[kept], values=self.values[kept], errors=self.errors[:, kept]
        )


@dataclass(frozen=True, eq=False)
class SeriesForecast:
    """The simulated future of one series, as deviations from a straight line.

    Attributes
    ----------
    start : float
        The time of the fitted value from which the forecast starts.
    ends : ndarray, shape (2,)
        The two times whose fitted values give the line's slope. If they are equal, it is flat.
    ahead : ndarray, shape (steps,)
        The forecast times.
    deviations : ndarray, shape (1 + nsim, steps)
        Each path's deviation from the line. The first path is the central forecast.
    """

    start: float
    ends: Array
    ahead: Array
    deviations: Array

    def change(self, at_ends: Array, at: Array, members: slice) -> Array:
        """Return the change in the series from `start` to each time in `at`, by path and time.

        `members` selects some paths, and `at_ends` has each one's values at the two `ends`. The
        change is 0 at times up to `start`.
        """
        slope = np.diff(at_ends) / (np.ptp(self.ends) or 1)
        deviations = self.deviations[members][:, np.searchsorted(self.ahead, at)]
        return np.where(at > self.start, slope * (at - self.start) + deviations, 0)


def arima_walk(
    series: Series, ahead: Array, order: Order, options: ForecastOptions, notes: list[str]
) -> SeriesForecast:
    """Forecast an evenly spaced series to the times `ahead` by ARIMA, and append to `notes`."""
    times, values = series.times, series.values
    paths, arima_notes = simulate_arima(
        series.name, values, len(ahead), order, options.nsim, options.rng
    )
    notes += arima_notes
    line = values[-1] + (values[-1] - values[0]) / np.ptp(times) * (ahead - times[-1])
    return SeriesForecast(
        start=times[-1], ends=times[[0, -1]], ahead=ahead, deviations=paths - line
    )


def period_walks(
    options: ForecastOptions, fitted: list[Series], notes: list[str]
) -> list[SeriesForecast]:
    """Forecast each period series from its own last year, and append to `notes`.

    If the user gave an ARIMA order, each series with a drift follows it independently. All other
    series are simulated together, with correlated innovations.
    """
    fitted = [series.take(~np.isin(series.times, options.skipped_years)) for series in fitted]
    samples = [_estimation_sample(series, options) for series in fitted]
    fewest_years = min(len(series.times) for series in samples)
    if fewest_years < 3:
        restricted = options.drift_years or options.skipped_years
        advice = (
            "Leave more years in drift_years=, or skip fewer" if restricted else "Fit more years"
        )
        raise DataError(
            "A random walk needs at least 3 years in each group, and one series has only "
            f"{fewest_years}. {advice}."
        )
    starts = np.array([series.times[-1] for series in fitted])
    ahead = np.append(options.fitted_years[options.fitted_years > starts.min()], options.future)

    walks: dict[int, SeriesForecast] = {}
    for index, series in enumerate(samples):
        if options.period and not series.reverts:
            later = ahead[ahead > starts[index]]
            if len(np.unique(np.diff(np.append(series.times, later)))) > 1:
                raise MortlawError(
                    "ARIMA needs evenly spaced years, with no gap before the first forecast year. "
                    "Check the fitted years, drift_years= and skip_years=, or leave period= out "
                    "to use a random walk, which allows gaps."
                )
            walks[index] = arima_walk(series, later, options.period, options, notes)
    remaining = [index for index in range(len(samples)) if index not in walks]
    if remaining:
        joint_samples = [samples[index] for index in remaining]
        joint = _correlated_walks(options, joint_samples, starts[remaining], ahead, notes)
        walks.update(zip(remaining, joint, strict=True))

    notes += _notes_on_years_used(options, starts.min())
    return [walks[index] for index in range(len(samples))]


def _estimation_sample(series: Series, options: ForecastOptions) -> Series:
    """Return the part of a series from which its drift and its variance are estimated."""
    if series.reverts:
        return series
    first, last = options.drift_years or (-np.inf, np.inf)
    return series.take((series.times >= first) & (series.times <= last))


def _notes_on_years_used(options: ForecastOptions, earliest_start: float) -> list[str]:
    """Return notes on any fitted years that the drift or the jump-off does not use."""
    notes: list[str] = []
    if options.drift_years:
        first, last = options.drift_years
        text = f"The drift and the variance of shocks are estimated from {first:g} to {last:g}."
        notes.append(Note("drift_years", text))
    if options.skipped_years:
        years = listing(f"{year:g}" for year in options.skipped_years)
        text = f"The drift and the starting point of the forecast do not use {years}."
        notes.append(Note("years_skipped", text))
    if earliest_start < max(set(options.fitted_years) - set(options.skipped_years)):
        text = (
            "Each group is forecast from its own last year with deaths. The earliest of those "
            f"years is {earliest_start:g}."
        )
        notes.append(Note("groups_end_in_different_years", text))
    return notes


def _correlated_walks(
    options: ForecastOptions, samples: list[Series], starts: Array, ahead: Array, notes: list[str]
) -> list[SeriesForecast]:
    """Simulate random walks with drift, and mean-reverting AR(1) series, with correlated shocks.

    `starts` has the year from which each series is forecast, and `ahead` has every year after the
    earliest of them. The paths include the standard error of each drift.
    """
    if not all(series.reverts for series in samples):
        text = "The period series are forecast by a multivariate random walk with drift."
        notes.append(Note("random_walk", text))
    innovations = np.zeros((len(samples), len(options.fitted_years) - 1))
    ar_coefficients = np.ones(len(samples))  # a random walk has coefficient 1
    for index, series in enumerate(samples):
        columns = np.searchsorted(options.fitted_years, series.times[1:]) - 1
        if series.reverts:
            ar_coefficients[index], innovations[index, columns] = _fit_ar1(series, notes)
        else:
            innovations[index, columns] = _random_walk_innovations(series, notes)
    # QR gives a square root of the innovations' covariance even if that is singular.
    root = np.linalg.qr(innovations.T, mode="r")

    # From here on, arrays with three axes are indexed by path, series and year.
    rng, nsim = options.rng, options.nsim
    elapsed = np.maximum(ahead - starts[:, None], 0)
    step_lengths = np.diff(elapsed, prepend=0)
    sample_spans = np.array([[np.inf if s.reverts else np.ptp(s.times)] for s in samples])
    drift_errors = (rng.standard_normal((nsim, len(root))) @ root)[..., None] / np.sqrt(
        sample_spans
    )
    shocks = (rng.standard_normal((len(ahead), nsim, len(root))) @ root).transpose(1, 2, 0)
    shocks *= np.sqrt(step_lengths)
    for step in range(1, len(ahead)):
        shocks[..., step] += shocks[..., step - 1] * ar_coefficients ** step_lengths[:, step]

    deviations = np.concatenate([np.zeros_like(shocks[:1]), shocks + drift_errors * elapsed])
    distance_from_mean = np.array([[s.values[-1] - s.values.mean()] for s in samples])
    deviations += distance_from_mean * (ar_coefficients[:, None] ** elapsed - 1)

    walks = []
    for index, series in enumerate(samples):
        ends = series.times[[-1, -1]] if series.reverts else series.times[[0, -1]]
        walks.append(SeriesForecast(starts[index], ends, ahead, deviations[:, index]))
    return walks


def _scaled_innovations(values: Array, gaps: Array) -> Array:
    """Return the changes in `values` less their drift, given the `gaps` in years between them.

    They are scaled so that their sum of squares estimates the variance of one year's innovation.
    """
    changes = np.diff(values)
    drift = changes.sum(axis=-1, keepdims=True) / gaps.sum()
    return (changes - drift * gaps) / np.sqrt(gaps * (len(gaps) - 1))


def _random_walk_innovations(series: Series, notes: list[str]) -> Array:
    """Return a random walk's scaled innovations, shrunk if they are mostly sampling noise."""
    gaps = np.diff(series.times)
    innovations = _scaled_innovations(series.values, gaps)
    variance = innovations @ innovations + 1e-300
    noise_share = np.sum(_scaled_innovations(series.errors, gaps) ** 2) / variance
    if noise_share > _SPARSE_DATA_NOISE_SHARE:
        # With sparse data the age loadings overfit, so the standard errors understate the noise.
        # Noise that is a share s of the variance gives the changes an autocorrelation of -s / 2.
        noise_share = max(noise_share, -2 * (innovations[1:] @ innovations[:-1]) / variance)
    if noise_share <= _MAX_IGNORED_NOISE_SHARE:
        return innovations
    notes.append(
        Note(
            "sampling_noise_removed",
            f"Most of the yearly change in the series {series.name!r} is sampling noise. That part "
            "is left out of the future shocks, so the intervals are narrower than those of the "
            "textbook random walk.",
        )
    )
    # A share below the relative standard error of the variance cannot be measured, so keep that.
    min_signal_share = min(np.sqrt(2 / len(gaps)), 1 - _MAX_IGNORED_NOISE_SHARE)
    return innovations * np.sqrt(max(1 - noise_share, min_signal_share))


def _fit_ar1(series: Series, notes: list[str]) -> tuple[float, Array]:
    """Return the yearly coefficient of an AR(1) about the series' mean, and its innovations.

    The innovations are scaled so that their sum of squares estimates their yearly variance.
    """
    gaps = np.diff(series.times)
    centred = series.values - series.values.mean()
    previous, current = centred[:-1], centred[1:]
    per_step = max(current @ previous / (previous @ previous + 1e-300), 0)
    coefficient = min(per_step ** (1 / np.median(gaps)), _MAX_AR_COEFFICIENT)
    notes.append(
        Note(
            "mean_reversion",
            f"The series {series.name!r} reverts to its mean, as an AR(1) with a yearly "
            f"coefficient of {coefficient:.2f}.",
        )
    )
    return coefficient, (current - coefficient**gaps * previous) / np.sqrt(gaps * (len(gaps) - 1))
