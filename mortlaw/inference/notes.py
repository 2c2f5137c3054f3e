"""What a careful statistician would point out about a fit."""

from collections.abc import Iterator

import numpy as np

from mortlaw._typing import Array
from mortlaw.errors import counted, listing
from mortlaw.estimation.covariance import serial_correlation
from mortlaw.estimation.fit import Fit
from mortlaw.estimation.setup import OVERLAP
from mortlaw.predictors.constraints import moment
from mortlaw.predictors.law import LawPredictor
from mortlaw.predictors.law_rates import Curve
from mortlaw.predictors.parameters import SCALE, SHAPE
from mortlaw.predictors.surface import SurfacePredictor

_OLDEST_HUMP = 45


def notes_on(fit: Fit) -> list[str]:
    """Return the notes, the gravest first."""
    predictor = fit.predictor
    notes = [] if fit.converged else [failure(fit)]
    notes += fit.estimate.notes
    if not fit.estimate.method:
        notes += _without_errors(fit)
    if isinstance(predictor, LawPredictor):
        with np.errstate(all="ignore"):  # a law need not be valid beyond the data
            values = predictor.on_cells.profiles.values(fit.theta[None])[0]
            for remarks in (_on_order, _on_meaning, _on_tail):
                notes += remarks(fit, predictor, values)
    return [*notes, *_on_ridge(fit), *_on_residuals(fit), *predictor.notes, *fit.setup.cells.notes]


def threats_to_forecasts(fit: Fit) -> list[str]:
    """Return those of the notes that put a forecast in doubt."""
    overlap = [note for note in fit.setup.cells.notes if note == OVERLAP]
    return [*([] if fit.converged else [failure(fit)]), *_on_ridge(fit), *overlap]


def failure(fit: Fit) -> str:
    """Say why a fit did not converge."""
    if fit.estimate.settled:
        cause = "it stopped where the loss still falls, at the edge of the valid parameters"
    else:
        cause = f"the loss was still falling after {counted(fit.estimate.iterations, 'iteration')}"
    remedy = "a smaller model, other ages, or fixing a parameter"
    if isinstance(fit.predictor, SurfacePredictor):
        remedy = (
            "rh(cohort_trend=0)" if fit.predictor.preset == "rh" else "fewer terms or grouped ages"
        )
    return f"The fit did not converge: {cause}. Do not trust its estimates; try {remedy}."


def _without_errors(fit: Fit) -> Iterator[str]:
    names, curvature = np.array(fit.predictor.names), fit.curvature
    explained = curvature.at_bound.copy()
    if isinstance(predictor := fit.predictor, LawPredictor):
        if explained.any():
            places = [_bound(fit, predictor, at) for at in np.flatnonzero(explained).tolist()]
            yield f"At a bound, and so without a standard error: {listing(places, 12)}."
        for slot, reason in fit.unseen.items():
            own = predictor.on_cells.anchors.slot == slot
            explained |= own
            if own.any():
                yield f"{predictor.law.slots[slot].name} is not identified: {reason}."
    if (vague := curvature.vague & ~explained).any():
        yield (
            f"The data leave {listing(names[vague], 12)} not identified: very different values "
            "fit about as well, so there is no standard error."
        )
    wide = (np.array(fit.predictor.kinds) != "real") & (fit.bse > 2.35 * np.abs(fit.reported[0]))
    if wide.any():
        yield (
            "Barely identified, with intervals of over a hundredfold each way: "
            f"{listing(names[wide])}."
        )
    if fit.held.any() and not fit.held.all():
        yield (
            "The other standard errors are conditional on those values, and so too small. "
            "bootstrap() and conf_int(method='profile') let those parameters move."
        )
    if fit.df_resid <= 0 and fit.estimates_scale:
        yield "There are as many parameters as cells, so nothing measures the error."


def _bound(fit: Fit, predictor: LawPredictor, at: int) -> str:
    anchors, links = predictor.on_cells.anchors, predictor.parameters.links
    slot, role, name = links.slots[anchors.slot[at]], anchors.role[at], predictor.names[at]
    low = fit.theta[at] < anchors.upper[at] - 1e-6
    value = (
        np.exp(fit.theta[at])
        if slot.positive or role >= SCALE
        else fit.theta[at] * links.unit[anchors.slot[at]]
    )
    if role == SCALE:
        return f"{name} (time scale {value:.3g})"
    text = f"{'lower' if low else 'upper'}, {value:.3g}"
    if slot.mixture and role != SHAPE:
        text = "the component vanishes" if low else "the last component vanishes"
    if predictor.kinds[at] == "real" and (where := predictor.where(anchors.profile[at])):
        text += f" at {where}"
    return f"{name} ({text})"


def _on_order(fit: Fit, predictor: LawPredictor, values: Array) -> Iterator[str]:
    law = predictor.law
    if fit.pressed:
        yield (
            "No optimum has the components in their written order, so two are held at the same "
            "modal age and the standard errors are doubtful. Try another order, or fewer laws."
        )
    for (young, old), gaps in zip(law.pairs, law.crossings(values[0]).T, strict=True):
        if (crossed := gaps > 1e-6).any():
            where = predictor.where(int(crossed.argmax()))
            yield (
                f"The modal ages of {young.name} and {old.name} "
                f"cross{f' at {where}' * bool(where)}: there the components are out of their "
                "written order."
            )


def _on_meaning(fit: Fit, predictor: LawPredictor, values: Array) -> Iterator[str]:
    law = predictor.law
    for single in law.singles:
        for slot in single.slots if single.law.hump else ():
            name, age = law.slots[slot].kind, values[0, :, slot].max()
            seen = ~fit.curvature.vague[predictor.on_cells.anchors.slot == slot]
            if name == single.law.hump and age > _OLDEST_HUMP and seen.any():
                yield (
                    f"The hump of {single.name} lies at age {age:.0f}: it shapes the rates of "
                    "later life and is no accident hump, so the parameters lose their usual "
                    f"meaning. To keep it young, fix its age, as in {single.law.name}({name}=22)."
                )
        if single.law.ridge and not fit.estimate.method:
            *pair, product = single.law.ridge
            at = [
                predictor.names.index(n)
                for p in pair
                if (n := f"{single.name}.{p}") in predictor.names
            ]
            block = fit.curvature.inverse[np.ix_(at, at)]
            if len(at) == 2 and (
                fit.held[at].any() or block[0, 1] ** 2 > 0.98 * block[0, 0] * block[1, 1]
            ):
                yield (
                    f"{' and '.join(pair)} of {single.name} lie on a ridge: apart they are all but "
                    f"not identified, and the data fix only {product}."
                )


def _on_tail(fit: Fit, predictor: LawPredictor, values: Array) -> Iterator[str]:
    first = max(predictor.first_age, 70)
    if fit.setup.cells.age.max() >= 50 and first < predictor.omega - 1:
        ages = np.arange(first, predictor.omega + 0.5)
        mu = Curve(predictor.law, values, predictor.on_cells.observed).hazard(ages[None])[0]
        if (invalid := ~np.isfinite(mu).all(axis=0)).any():
            yield (
                f"The law is not valid from age {ages[invalid.argmax()]:g} on, so it gives no life "
                "table to the limiting age. Lower omega=, or pass its rates to close()."
            )
        elif (falling := mu[:, -1] < 0.99 * mu.max(axis=1)).any():
            yield (
                "The fitted hazard turns down from age "
                f"{ages[mu[falling].argmax(axis=1)].min():g}, which is the law's tail and not "
                f"mortality. Life tables stop at {predictor.omega:g}; for sound old ages pass the "
                "fitted rates to close()."
            )


def ridges(fit: Fit) -> list[tuple[Array, float]]:
    """Find the cohort trends that can hardly be told apart from the trend of a period index.

    Each comes as the contrast that gives its rise over all cohorts, with its standard error.
    """
    predictor, found = fit.predictor, []
    if not isinstance(predictor, SurfacePredictor) or fit.estimate.method:
        return []
    if "cohort_trend" in predictor.options or not any(
        b.part and b.over == "year" for b in predictor.blocks
    ):
        return []
    for block in predictor.blocks:
        if block.over == "cohort" and not block.is_effect:
            line = moment(block, 1, ~predictor.deathless).row
            trend = line / (line @ line)
            error = np.sqrt(abs(trend @ fit.curvature.inverse @ trend) * fit.scale)
            error /= np.median(predictor.on_cells.unit(fit.theta)[block.span])
            found += [(trend, float(error))] * bool(error > 0.5 or not fit.converged)
    return found


def _on_ridge(fit: Fit) -> Iterator[str]:
    for _, error in ridges(fit):
        yield (
            "The likelihood has a flat ridge: a trend can move between the period index and the "
            f"cohort effects, whose whole rise has a standard error of {error:.2g} on the link "
            "scale. The fitted rates are sound, but those effects and forecasts are not. "
            "rh(cohort_trend=0) adds the constraint of Hunt and Villegas."
        )


def _on_residuals(fit: Fit) -> Iterator[str]:
    if fit.df_resid < 5 or fit.exact:
        return
    if fit.overdispersed:
        advice = "the standard errors allow for it"
        if fit.estimate.method and fit.estimate.spread is None:
            advice = "the fitted rates miss them by more than chance would"
        elif fit.errors.cov_type == "nonrobust" and fit.errors.scale is None:
            factor = np.sqrt(fit.dispersion)
            advice = (
                f"standard errors are about {factor:.1f} times too small. Refit with scale='X2'"
            )
        yield (
            f"The deaths show overdispersion (Pearson chi-square {fit.dispersion:.3g} per degree "
            f"of freedom): {advice}."
        )
    rho, pairs = serial_correlation(fit.pearson_residuals, fit.setup.cells.table)
    allowed = fit.errors.cov_type == "HAC" or fit.estimate.method
    if rho > 0.2 and rho * np.sqrt(pairs) > 2.33 and not allowed:
        yield (
            f"Residuals at neighbouring ages show serial correlation ({rho:.2f}), so the standard "
            "errors flatter. Refit with cov_type='HAC'."
        )
