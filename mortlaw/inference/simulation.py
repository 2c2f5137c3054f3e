"""Simulated data from a fit, for `simulate`, the bootstrap and bootstrap tests.

A table gets new rates, which are drawn from the fitted model or built from resampled residuals.
Individual lives get new times of death, or are resampled with replacement.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from mortlaw._typing import Array, Seed
from mortlaw.data import spells, weighting
from mortlaw.data.arrays import LIFE, WEIGHTS
from mortlaw.data.cells import Cells
from mortlaw.data.lives import DATES
from mortlaw.data.parsing.vocabulary import MEASURES
from mortlaw.data.spells import BIRTH, DURATION_ORIGIN, ENTRY, EXIT
from mortlaw.errors import MortlawError
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.problem import Problem
from mortlaw.inference.protocols import mean_on_spells

#: A residual that gives an impossible rate is drawn again, at most this many times.
_MOST_REDRAWS = 50
#: The number of Gauss-Hermite nodes that stand for normal residuals in the bias correction.
_QUADRATURE_NODES = 31
#: The most quantile groups that stand for resampled residuals in the bias correction.
_MOST_RESIDUAL_GROUPS = 100
#: The number of Newton steps in the bias correction.
_NEWTON_STEPS = 6
#: The number of bisections that find an age at death within its spell.
_BISECTIONS = 24
#: A cumulative hazard that makes death certain. It is used where a law is no longer valid.
_CERTAIN_DEATH = 1e3
#: The exposure of a cell none of whose lives is drawn: not quite 0, so that it has a rate.
_LEAST_EXPOSURE = 1e-12
#: The most lives that frequencies are written out as, to simulate their deaths.
_MOST_LIVES_DRAWN = 5_000_000


def seeds_for(seed: Seed, count: int) -> list[np.random.SeedSequence]:
    """Return a seed for each of `count` draws, so that no draw depends on the number of workers."""
    entropy = seed.integers(2**63) if isinstance(seed, np.random.Generator) else seed
    try:
        return np.random.SeedSequence(entropy).spawn(count)
    except (TypeError, ValueError):
        raise MortlawError(f"seed= takes a whole number, 0 or more, not {seed!r}.") from None


def new_data(fit: Fit, seed: np.random.SeedSequence) -> pd.DataFrame:
    """Return one simulated data set, as a frame to which the same formula can be fitted."""
    if fit.problem.cells.lives:
        return _lives_frame(draw_lives(fit, seed))
    cells, response = fit.problem.cells, fit.problem.response
    rates = draw_rates(fit, seed)
    columns = {
        name: values for name, values in cells.columns.items() if name not in (*MEASURES, WEIGHTS)
    }
    if response.loss.counts:
        deaths = (rates * response.exposure).round(9)
        # The exposure goes back to the kind, central or initial, that the data had.
        exposure = response.exposure
        if response.quantity == "qx" and not cells.initial:
            exposure = cells.width * (exposure - deaths / 2)
        elif response.quantity == "mx" and cells.initial:
            exposure = exposure / cells.width + deaths / 2
        columns |= {"deaths": deaths, "exposure": exposure}
    elif response.quantity == "dx":
        died_before = pd.Series(rates).groupby(cells.table).cumsum().to_numpy() - rates
        some_survive = died_before + rates < 1
        certain = np.ones(len(rates))
        columns["qx"] = np.divide(rates, 1 - died_before, out=certain, where=some_survive)
    else:
        columns[response.quantity] = rates
    return cells.assign(**columns).to_frame()[list(columns)]


def draw_rates(fit: Fit, seed: np.random.SeedSequence, method: str = "parametric") -> Array:
    """Return one simulated rate for each fitted cell.

    With `method="parametric"`, deaths are drawn from their distribution, or normal residuals are
    drawn for a least-squares loss. With `method="residual"`, Pearson residuals are resampled.
    """
    fit = fit.at_loss_minimum
    rng = np.random.default_rng(seed)
    if not np.isfinite(fit.covariance.scale):
        raise MortlawError(
            "There are as many parameters as cells, so the dispersion cannot be estimated and no "
            "data can be simulated. Fit a smaller model, or give scale= a number."
        )
    if fit.problem.by_amounts and method == "parametric":
        return _draw_claim_rates(fit, rng)
    if fit.problem.response.loss.counts and method == "parametric":
        return _draw_death_rates(fit, rng)

    size = len(fit.fitted)
    correction = _bias_correction(fit, method)
    pool = _residual_pool(fit)
    rates = np.full(size, np.nan)
    for _ in range(_MOST_REDRAWS):
        if method == "residual":
            residuals = rng.choice(pool, size)
        else:
            residuals = rng.normal(0, np.sqrt(fit.covariance.scale), size)
        rates = np.where(np.isnan(rates), _rates_from_residuals(fit, residuals, correction), rates)
        if not np.isnan(rates).any():
            break
    return np.where(np.isnan(rates), fit.fitted, rates)


def _draw_death_rates(fit: Fit, rng: np.random.Generator) -> Array:
    """Draw deaths with the fit's dispersion, and return them divided by the exposure.

    Overdispersed counts are a gamma mixture of Poisson counts. Any other dispersion divides the
    exposure, and a precision weight multiplies it.
    """
    response, fitted, scale = fit.problem.response, fit.fitted, fit.covariance.scale
    expected = fitted * response.weight
    if response.alpha:
        shape = response.precision / response.alpha
        return rng.poisson(rng.gamma(shape, expected / shape)) / response.weight
    if response.quantity == "mx" and scale > 1:
        return rng.poisson(rng.gamma(expected / (scale - 1), scale - 1)) / response.weight

    exposure = response.weight / scale
    if response.quantity == "mx":
        return rng.poisson(fitted * exposure) / exposure
    fraction, whole_lives = np.modf(exposure)
    deaths = rng.binomial(whole_lives.astype(np.int64), fitted)
    deaths += rng.binomial(1, fraction * fitted)
    return np.minimum(deaths / exposure, 1)


def _residual_pool(fit: Fit) -> Array:
    """Return the Pearson residuals, centred, and inflated for the degrees of freedom used."""
    centred = fit.residuals.pearson - fit.residuals.pearson.mean()
    return centred * np.sqrt(len(centred) / max(fit.solution.df_resid, 1))


def _rates_from_residuals(fit: Fit, residuals: Array, factor: Array | float = 1.0) -> Array:
    """Return `factor` times the rates that have some Pearson residuals; NaN if impossible."""
    response, fitted = fit.problem.response, fit.fitted
    unweighted = residuals / np.sqrt(response.weight)
    with np.errstate(all="ignore"):
        if response.loss.observed:
            rates = factor * response.loss.observed(fitted, unweighted)
        else:
            precision = response.loss.terms(fitted, fitted)[2]
            rates = factor * (fitted + unweighted / np.sqrt(precision))
    upper_limit = np.inf if response.quantity == "mx" else 1
    return np.where((rates > 0) & (rates < upper_limit), rates, np.nan)


@lru_cache(maxsize=2)
def _bias_correction(fit: Fit, method: str) -> Array:
    """Return the factor on each cell's draws that makes the fitted rate minimise the expected loss.

    Residuals of mean 0 are not enough for that. For example, the loss "relative" solves
    sum r (1 - r) = 0, so its refits would be too low.
    """
    if method == "residual":
        count = min(len(fit.fitted), _MOST_RESIDUAL_GROUPS)
        groups = np.array_split(np.sort(_residual_pool(fit)), count)
        nodes, weights = np.array([(group.mean(), len(group)) for group in groups]).T
    else:
        nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
        nodes = nodes * np.sqrt(fit.covariance.scale)

    rates = _rates_from_residuals(fit, nodes[:, None])
    minimiser = fit.fitted
    with np.errstate(all="ignore"):  # Impossible rates are NaN. They are never drawn, or counted.
        for _ in range(_NEWTON_STEPS):
            _, slopes, curvatures = fit.problem.response.loss.terms(rates, minimiser + 0 * rates)
            slope = np.nansum(weights[:, None] * slopes, axis=0)
            curvature = np.nansum(weights[:, None] * curvatures, axis=0)
            step = np.nan_to_num(slope / curvature)
            minimiser = np.clip(minimiser - step, minimiser / 2, minimiser * 2)
        return np.nan_to_num(fit.fitted / minimiser, nan=1)


def resample_lives(fit: Fit, seed: np.random.SeedSequence) -> Problem:
    """Return the fit's problem on lives, or clusters of lives, that are drawn with replacement.

    The rows stay the same, and only their weights change. A row with a frequency of n is n lives,
    each of which may be drawn.
    """
    problem, lives, groups = fit.problem, fit.problem.lives, fit.cov_options.groups
    assert lives
    rng, response = np.random.default_rng(seed), problem.response
    if groups is not None:
        factor = _resampling_factors(np.ones(max(groups) + 1), rng)[groups]
        if problem.cells.lives:
            return replace(
                problem, response=replace(response, precision=response.precision * factor)
            )
        exposure = np.maximum(response.exposure * factor, _LEAST_EXPOSURE)
        return replace(problem, response=replace(response, exposure=exposure))

    by_life = _resampling_factors(weighting.life_frequencies(lives), rng)
    factor = by_life[weighting.life_numbers(lives)]
    if problem.cells.lives:
        response = replace(response, precision=response.precision * factor[problem.cells.table])
    else:
        exposure = np.maximum(by_life @ problem.life_shares.exposure, _LEAST_EXPOSURE)
        observed = by_life @ problem.life_shares.deaths / exposure
        response = replace(response, observed=observed, exposure=exposure)
    return replace(problem, response=response, lives=weighting.with_more_copies(lives, factor))


def _resampling_factors(frequency: Array, rng: np.random.Generator) -> Array:
    """Return the number of times that each unit is drawn with replacement, over its frequency."""
    size = len(frequency)
    if (frequency == 1).all():
        return np.bincount(rng.integers(size, size=size), minlength=size)
    shares = frequency / frequency.sum()
    draws = max(round(frequency.sum()), 2)
    return rng.multinomial(draws, shares) / (draws * shares)


def _draw_claim_rates(fit: Fit, rng: np.random.Generator) -> Array:
    """Draw the deaths of each life in each cell as Poisson, and return their rates by amounts."""
    problem = fit.problem
    assert problem.lives
    # Each row is taken alone, since the rows of one life may differ in their amounts.
    rows = problem.lives.assign(**{LIFE: np.arange(len(problem.lives))})
    weight = rows[WEIGHTS] / weighting.frequencies(rows)
    shares = (
        problem.life_shares
        if LIFE not in problem.lives
        else replace(problem, lives=rows).life_shares
    )
    exposure = shares.exposure.tocoo()
    deaths = rng.poisson(exposure.data / weight[exposure.row] * fit.fitted[exposure.col])
    claims = np.bincount(exposure.col, deaths * weight[exposure.row], len(fit.fitted))
    rates = claims / problem.response.exposure
    return np.minimum(rates, 1) if problem.response.quantity == "qx" else rates


def draw_lives(fit: Fit, seed: np.random.SeedSequence) -> Cells:
    """Return the fitted lives with the same entries, and with deaths drawn from the model.

    Each life dies when its cumulative hazard reaches a standard exponential draw, unless it is
    censored first. A row with a frequency of n is first written out as n lives.
    """
    rng = np.random.default_rng(seed)
    lives, needs = _single_lives(fit, rng), fit.model.needs
    censoring_ages = _draw_censoring_ages(fit, lives, rng)
    until_censored = spells.with_entry_and_exit(lives, lives[ENTRY], censoring_ages)
    threshold = rng.exponential(size=len(lives))
    exit_age = until_censored[EXIT].copy()
    died = np.zeros(len(lives))

    for batch in spells.split_in_batches(spells.keep_covariates(until_censored, needs), needs):
        life = batch.table
        hazard = _cum_hazard(fit, batch)
        hazard_to_end = pd.Series(hazard).groupby(life).cumsum().to_numpy()
        remaining = threshold[life] - hazard_to_end + hazard
        fatal = (remaining > 0) & (remaining <= hazard)
        if fatal.any():
            exit_age[life[fatal]] = _age_at_hazard(fit, batch.take(fatal), remaining[fatal])
            died[life[fatal]] = 1
    drawn = spells.with_entry_and_exit(lives.assign(deaths=died), lives[ENTRY], exit_age)
    if LIFE not in lives:
        return drawn
    # The rows of a life that follow its first death are never lived.
    return drawn.take(exit_age <= _of_each_life(lives, np.where(died, exit_age, np.inf), "min"))


def _of_each_life(lives: Cells, values: Array, extreme: str) -> Array:
    """Return, for each row, the "min" or the "max" of some values over the rows of its life."""
    return pd.Series(values).groupby(weighting.life_numbers(lives)).transform(extreme).to_numpy()


def _single_lives(fit: Fit, rng: np.random.Generator) -> Cells:
    """Return the fitted lives with any frequencies written out. Fractions are rounded at random.

    The user's own columns of weights and identifiers change too, so that a refit can name them.
    """
    lives, records = fit.problem.rows, fit.problem.options.records
    frequency = weighting.life_frequencies(lives)
    if (frequency == 1).all():
        return lives
    if frequency.sum() > _MOST_LIVES_DRAWN:
        raise MortlawError(
            f"The weights stand for {frequency.sum():,.0f} lives, and at most "
            f"{_MOST_LIVES_DRAWN:,} can be simulated. If the weights are sums of money, refit with "
            "amount= in place of weights=. Otherwise use bootstrap(method='lives')."
        )
    lives = weighting.written_out(lives, (frequency + rng.random(len(frequency))).astype(int))
    renewed = [(records.weights, np.ones(len(lives))), (records.id, lives.columns.get(LIFE))]
    for name, values in renewed:
        if name in lives.covariates and name not in fit.model.needs:
            lives = lives.assign(**{name: values})
    return lives


def _cum_hazard(fit: Fit, batch: Cells) -> Array:
    """Return the fitted cumulative hazard over each spell of a batch."""
    with np.errstate(all="ignore"):
        rates = mean_on_spells(fit, batch).rates(fit.theta[None])[0]
    return np.nan_to_num(rates * batch["exposure"], nan=_CERTAIN_DEATH).clip(max=_CERTAIN_DEATH)


def _age_at_hazard(fit: Fit, batch: Cells, target: Array) -> Array:
    """Return the age at which each spell's cumulative hazard reaches `target`, by bisection."""
    low, high = batch[ENTRY], batch[EXIT]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        alive = _cum_hazard(fit, spells.with_entry_and_exit(batch, batch[ENTRY], middle)) < target
        low = np.where(alive, middle, low)
        high = np.where(alive, high, middle)
    return high


def _draw_censoring_ages(fit: Fit, lives: Cells, rng: np.random.Generator) -> Array:
    """Return the age at which each life would have left the study if it had not died.

    A censored life keeps its exit. For a life that died, a later exit is drawn from the
    Kaplan-Meier estimate of the censoring distribution: in calendar time if there are dates, and
    otherwise in time since entry. This is the conditional bootstrap of Davison and Hinkley (1997),
    "Bootstrap Methods and their Application". The end of a row that its life continues from is not
    a censoring.
    """
    survives = lives["deaths"] == 0
    censored, first_entry = survives, lives[ENTRY]
    if LIFE in lives:
        censored = survives & (lives[EXIT] == _of_each_life(lives, lives[EXIT], "max"))
        first_entry = _of_each_life(lives, lives[ENTRY], "min")
    age_to_time = lives.columns.get(BIRTH, -first_entry)
    start = (lives[ENTRY] + age_to_time).round(9)
    end = (lives[EXIT] + age_to_time).round(9)

    times, counts = np.unique(end[censored], return_counts=True)
    at_risk = np.searchsorted(np.sort(start), times) - np.searchsorted(np.sort(end), times)
    cum_hazard = np.append(0, np.cumsum(-np.log1p(-counts / (at_risk + 1e-9))))
    threshold = cum_hazard[np.searchsorted(times, end)] + rng.exponential(size=len(lives))
    study_end = end.max() if BIRTH in lives or censored.any() else np.inf
    drawn_time = np.append(times, study_end)[np.searchsorted(cum_hazard[1:], threshold)]

    age_limit = lives[EXIT].max()
    if not censored[lives[EXIT].argmax()]:
        age_limit = max(fit.problem.options.omega, age_limit)
    if "duration" in fit.model.needs and DURATION_ORIGIN in lives:
        # The model may have no parameter for a longer duration than it was fitted to.
        longest_duration = np.ceil((lives[EXIT] - lives[DURATION_ORIGIN]).max())
        age_limit = np.minimum(age_limit, lives[DURATION_ORIGIN] + longest_duration)
    drawn_age = np.clip(drawn_time - age_to_time, lives[EXIT], age_limit)
    return np.where(survives, lives[EXIT], drawn_age)


def _lives_frame(lives: Cells) -> pd.DataFrame:
    """Return lives as a frame of covariates, dates or else ages of entry and exit, and `died`."""
    times = {"entry": lives[ENTRY], "exit": lives[EXIT]}
    if BIRTH in lives:
        birth = lives[BIRTH]
        dates = [birth, birth + lives[ENTRY], birth + lives[EXIT]]
        times = dict(zip(DATES, dates, strict=True))
    names = list(dict.fromkeys([*lives.covariates, *times, "died"]))
    return lives.assign(**times, died=lives["deaths"].astype(int)).to_frame()[names]
