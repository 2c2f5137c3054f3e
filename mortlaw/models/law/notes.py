"""What a careful statistician would point out about a fitted law."""

from collections.abc import Iterator

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.units import OLDEST
from mortlaw.estimation.fit import Fit
from mortlaw.inference.protocols import ModelNotes
from mortlaw.inference.tabulation import residuals_by_age
from mortlaw.laws.algebra import modal_age
from mortlaw.laws.dual import value_of
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.models.law.parameters import SCALE, SHAPE
from mortlaw.models.law.precision import unseen_slots
from mortlaw.models.law.rates import Curve
from mortlaw.models.law.tail import closed_from
from mortlaw.tables.rates.conventions import force_of

_OLDEST_HUMP, _OLDEST_MIDDLE = 45, 50
#: Of more rows of covariates than this, a sample speaks for the tail.
_MOST_PROFILES = 10_000


def review(compiled: CompiledLaw, fit: Fit) -> ModelNotes:
    """Return the notes on a law's bounds, order, meaning and tail."""
    bound = np.flatnonzero(fit.covariance.curvature.at_bound).tolist()
    unseen = [
        f"{compiled.law.slots[slot].name} is not identified: {reason}."
        for slot, reason in unseen_slots(compiled, fit.theta).items()
        if slot in compiled.mean_function.anchors.slot
    ]
    with np.errstate(all="ignore"):  # a law need not be valid beyond the data
        values = compiled.values(fit.theta)
        notes = [
            n for on in (_on_order, _on_meaning, _on_middle) for n in on(fit, compiled, values)
        ]
        caveats = [*_on_slope(fit), *_on_infants(fit)]
        if compiled.reach == np.inf:
            caveats += _on_tail(fit, compiled, values)
        elif compiled.reach < compiled.omega:
            notes.append(closed_from(compiled.reach))
    bounds = {at: _bound(fit, compiled, at) for at in bound}
    return ModelNotes(
        bounds,
        on_identification=unseen,
        on_estimates=notes,
        on_rates=caveats,
        on_terms=compiled.parameters.notes,
    )


def _bound(fit: Fit, compiled: CompiledLaw, at: int) -> str:
    anchors, links = compiled.mean_function.anchors, compiled.parameters.links
    slot, role, name = links.slots[anchors.slot[at]], anchors.role[at], compiled.names[at]
    low = fit.theta[at] < compiled.mean_function.upper[at] - 1e-6
    logged, link = slot.positive or role >= SCALE, fit.theta[at]
    value = np.exp(link) if logged else link * links.unit[anchors.slot[at]]
    if role == SCALE:
        return f"{name} (time scale {value:.3g})"
    text = f"{'lower' if low else 'upper'}, {value:.3g}"
    if slot.mixture and role != SHAPE:
        text = "the component vanishes" if low else "the last component vanishes"
    if compiled.kinds[at] == "real" and (where := compiled.where(anchors.profile[at])):
        text += f" at {where}"
    return f"{name} ({text})"


def _on_order(fit: Fit, compiled: CompiledLaw, values: Array) -> Iterator[str]:
    law = compiled.law
    if fit.covariance.curvature.ordering_active:
        yield (
            "No optimum has the components in their written order, so two are held at the same "
            "modal age and the standard errors are doubtful. Try another order, or fewer laws."
        )
    for (young, old), gaps in zip(law.pairs, law.crossings(values[0]).T, strict=True):
        if (crossed := gaps > 1e-6).any():
            where = compiled.where(int(crossed.argmax()))
            yield (
                f"The modal ages of {young.name} and {old.name} "
                f"cross{where and f' at {where}'}: there the components are out of their "
                "written order."
            )


def _on_meaning(fit: Fit, compiled: CompiledLaw, values: Array) -> Iterator[str]:
    law = compiled.law
    for single in law.singles:
        for slot in single.slots if single.law.hump else ():
            name, age = law.slots[slot].kind, values[0, :, slot].max()
            seen = ~fit.covariance.curvature.weakly_identified[
                compiled.mean_function.anchors.slot == slot
            ]
            if name == single.law.hump and age > _OLDEST_HUMP and seen.any():
                yield (
                    f"The hump of {single.name} lies at age {age:.0f}: it shapes the rates of "
                    "later life and is no accident hump, so the parameters lose their usual "
                    f"meaning. To keep it young, bound its age: {single.law.name}({name}=[15, 30])."
                )
        if single.law.ridge and not fit.estimate.method:
            *pair, product = single.law.ridge
            at = np.flatnonzero(np.isin(compiled.names, [f"{single.name}.{p}" for p in pair]))
            block = fit.covariance.curvature.inverse[np.ix_(at, at)]
            if len(at) == 2 and (
                fit.covariance.no_standard_error[at].any()
                or block[0, 1] ** 2 > 0.98 * block[0, 0] * block[1, 1]
            ):
                yield (
                    f"{' and '.join(pair)} of {single.name} lie on a ridge: apart they are all but "
                    f"not identified, and the data fix only {product}."
                )


def _on_middle(fit: Fit, compiled: CompiledLaw, values: Array) -> Iterator[str]:
    for mixture in compiled.law.mixtures:
        if len(mixture.parts) == 3 and compiled.first_age < 30:
            each = list(values[0].T[..., None])
            ages = modal_age(middle := mixture.parts[1], each) * (each[mixture.weights[1]] > 1e-6)
            if _OLDEST_MIDDLE < ages.max() <= OLDEST:
                where = compiled.where(int(ages.argmax()))
                yield (
                    f"The mode of {middle.name} lies at age {ages.max():.0f}"
                    f"{where and f' at {where}'}: it shapes the rates of later life and is no "
                    "accident hump, so its parameters lose their usual meaning. To keep it young, "
                    "bound its location, as with (m=[15, 40])."
                )


def _on_slope(fit: Fit) -> Iterator[str]:
    """Notice rates that fall with age, under a law that was pressed flat."""
    if not fit.covariance.no_standard_error.any():
        return
    residuals = residuals_by_age(fit)
    age, width, response = residuals.cells.age, residuals.cells.width, residuals.response
    used = (response.observed > 0) & np.isfinite(width)
    if response.quantity == "dx" or len(np.unique(age[used])) < 3:
        return
    rates = np.array([response.observed, residuals.fitted])[:, used]
    logs = np.log(force_of(rates, response.quantity, width[used]))
    seen, fitted = np.polyfit(age[used], logs.T, 1)[0] * np.ptp(age[used])
    if seen < -0.1 and np.corrcoef(age[used], logs[0])[0, 1] < -0.5 and fitted > seen / 10:
        yield (
            "The hazard in the data falls with age, which this law cannot follow, so its rates "
            "are about flat. Use one that falls: 'decay', 'decay * constant' or 'weibull'."
        )


def _on_infants(fit: Fit) -> Iterator[str]:
    cells = fit.problem.cells
    widths = cells.width[cells.age == 0]
    if not cells.lives and len(widths) and 1 < widths.min() < np.inf and cells.age.max() <= OLDEST:
        yield (
            f"The data pool ages 0 to {widths.min() - 1:g}, so q(0) is not identified: how the "
            "deaths divide among those ages is the law's guess, which no interval allows for. "
            "Fit age 0 apart, if you need it."
        )


def _on_tail(fit: Fit, compiled: CompiledLaw, values: Array) -> Iterator[str]:
    first = max(compiled.first_age, 70)
    if 50 <= fit.problem.cells.last_age <= OLDEST and first < compiled.omega - 1:
        values = values[:, :: values.shape[1] // _MOST_PROFILES + 1]
        ages = np.arange(first, compiled.omega + 0.5)
        mu = value_of(
            Curve(compiled.law, values, compiled.mean_function.observed).hazard(ages[None])
        )[0]
        if (invalid := ~np.isfinite(mu).all(axis=0)).any():
            yield (
                f"The law is not valid from age {ages[invalid.argmax()]:g} on, so it gives no life "
                "table to the limiting age. Lower omega=, or fit with tail='kannisto'."
            )
        elif (falling := mu[:, -1] < 0.99 * mu.max(axis=1)).any():
            yield (
                "The fitted hazard turns down from age "
                f"{ages[mu[falling].argmax(axis=1)].min():g}, which is the law's tail and not "
                f"mortality. Life tables stop at {compiled.omega:g}; for sound old ages fit with "
                "tail='kannisto', or pass the fit to close()."
            )
