"""The notes that only a law can write on its fit.

They say what each parameter at a bound means for the model. They also point out components that
are out of order or have lost their usual meaning, and rates that the law cannot be trusted to give.

`models/law/__init__.py` defines the terms "reference row", "covariate pattern", "Carriere curve"
and "timing".
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.units import MAX_HUMAN_AGE
from mortlaw.errors import listing
from mortlaw.estimation.fit import Fit
from mortlaw.inference.protocols import ModelNotes
from mortlaw.inference.tabulation import residuals_by_age
from mortlaw.laws.adult import NEGLIGIBLE
from mortlaw.laws.algebra import Single, modal_age
from mortlaw.laws.composite import LawParameter, has_location_and_dispersion
from mortlaw.laws.dual import value_of
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.models.law.evaluation import AgeCurves
from mortlaw.models.law.information import unidentified_by_ages
from mortlaw.models.law.parameters import ASYMPTOTE, SHAPE, TIME_SCALE
from mortlaw.models.law.tail import closure_note
from mortlaw.notes import Note
from mortlaw.tables.rates.conventions import as_force

#: A law's hump above this age is not an accident hump.
_OLDEST_ACCIDENT_HUMP = 45
#: The middle one of three components is not an accident hump if its mode is above this age.
_OLDEST_MIDDLE_MODE = 50
#: The tail is checked on a sample of about this many covariate patterns at most.
_MAX_PATTERNS_CHECKED = 10_000

# Each of these is a code, and the text that follows "This means that" in a note on a bound.
_NO_LEVELLING_OFF = (
    "no_levelling_off",
    "the data show no levelling off. The asymptote is therefore not an estimate of a future level, "
    "so do not rely on the curve far beyond the fitted years.",
)
_BEYOND_RANGE = (
    "estimate_beyond_range",
    "the data favour a value outside the usual range, so the estimate is only the end of that "
    "range. The fitted rates can be used, but do not interpret this value.",
)
#: The meaning of a Carriere curve's timing at a bound, by its role and whether the bound is lower.
_TIMING_MEANINGS = {
    (TIME_SCALE, False): _NO_LEVELLING_OFF,
    (TIME_SCALE, True): (
        "change_at_start",
        "nearly all the change happens just after the first year. Check whether that year is "
        "unusual.",
    ),
    (SHAPE, False): (
        "change_is_abrupt",
        "the change over the years is as abrupt as a Carriere curve allows: almost none at first, "
        "and then fast. To compare the curve with yearly estimates, use plot('paths').",
    ),
    (SHAPE, True): (
        "change_jumps_then_drifts",
        "the curve jumps just after the first year, and then drifts slowly. To compare it with "
        "yearly estimates, use plot('paths').",
    ),
}


def write_notes(model: CompiledLaw, fit: Fit) -> ModelNotes:
    """Return the notes on a fitted law, sorted by what they bear on."""
    at_bound = np.flatnonzero(fit.covariance.curvature.at_bound).tolist()
    with np.errstate(all="ignore"):  # a law need not be valid beyond the data
        values = model.pattern_values(fit.theta)
        on_identification = list(_meaning_of_bounds(model, fit, at_bound, values))
        on_identification += _unidentified_parameters(model, fit)
        on_estimates = list(_components_out_of_order(model, fit, values))
        for single in model.law.singles:
            on_estimates += _hump_at_old_age(model, fit, single, values)
            on_estimates += _parameters_on_ridge(model, fit, single)
        on_estimates += _middle_component_at_old_age(model, values)
        on_rates = [*_hazard_falls_with_age(fit), *_infants_in_age_group(fit)]
        if model.closure_age == np.inf:
            on_rates += _implausible_tail(model, fit, values)
        elif model.closure_age < model.omega:
            on_estimates.append(closure_note(model.closure_age))
    return ModelNotes(
        bounds={element: _describe_bound(model, fit, element) for element in at_bound},
        on_identification=on_identification,
        on_estimates=on_estimates,
        on_rates=on_rates,
        on_terms=model.parameter_map.notes,
    )


def _at_pattern(model: CompiledLaw, pattern: int) -> str:
    """Return a phrase such as " at year=1980", or "" if the law has no covariates."""
    label = model.describe_pattern(pattern)
    return f" at {label}" if label else ""


def _is_at_lower_bound(model: CompiledLaw, fit: Fit, element: int) -> bool:
    """Return whether an element of `theta` that is at a bound is at its lower one."""
    return bool(fit.theta[element] < model.mean_function.upper[element] - 1e-6)


def _describe_bound(model: CompiledLaw, fit: Fit, element: int) -> str:
    """Return the name of an element of `theta` that is at a bound, and which bound that is."""
    index = model.mean_function.theta_index
    position, role = index.parameter[element], index.role[element]
    parameter = model.law_parameters[position]
    name = model.names[element]
    link = fit.theta[element]
    if parameter.positive or index.is_timing[element]:
        value = np.exp(link)
    else:
        value = link * model.parameter_map.links.unit[position]
    if role == TIME_SCALE:
        return f"{name} (time scale {value:.3g})"

    is_lower = _is_at_lower_bound(model, fit, element)
    if parameter.mixture and role != SHAPE:
        bound = "the component vanishes" if is_lower else "the last component vanishes"
    else:
        bound = f"{'lower' if is_lower else 'upper'}, {value:.3g}"
    if model.kinds[element] == "real":  # the bound applies at a reference row, not to the effect
        bound += _at_pattern(model, index.pattern[element])
    return f"{name} ({bound})"


def _meaning_of_bounds(
    model: CompiledLaw, fit: Fit, at_bound: list[int], values: Array
) -> Iterator[Note]:
    """Yield a note for each thing that the elements at a bound mean for the model.

    Elements whose bounds have the same meaning share a note.
    """
    index = model.mean_function.theta_index
    subjects: dict[tuple[str, str], list[str]] = {}
    for element in at_bound:
        is_lower = _is_at_lower_bound(model, fit, element)
        subject = _bound_subject(model, element)
        if index.is_timing[element]:
            code, meaning = _TIMING_MEANINGS[index.role[element], is_lower]
        elif index.role[element] == ASYMPTOTE and not _has_levelled_off(
            model, fit, element, values
        ):
            code, meaning = _NO_LEVELLING_OFF
        else:
            code, meaning = _meaning_of_value(model, index.parameter[element], is_lower)
        subjects.setdefault((code, meaning), []).append(subject)
    for (code, meaning), names in subjects.items():
        text = f"An estimate is at a bound for {listing(names, 4)}. This means that {meaning}"
        yield Note(code, text)


def _bound_subject(model: CompiledLaw, element: int) -> str:
    """Return what is at a bound: a coefficient, or a law parameter at some covariates."""
    index = model.mean_function.theta_index
    name = model.names[element]
    if model.kinds[element] != "real":
        # A baseline is the value at its reference row only, unless its name already says which.
        parameter = model.law_parameters[index.parameter[element]]
        varies = np.count_nonzero(index.parameter == index.parameter[element]) > 1
        if name == parameter.name and varies:
            return name + _at_pattern(model, index.pattern[element])
        return name
    # The coefficient is an effect, and the bound applies to the value at its reference row.
    if not index.is_timing[element]:
        name = model.law_parameters[index.parameter[element]].name
    if index.role[element] == ASYMPTOTE:
        name += ".inf"
    return name + _at_pattern(model, index.pattern[element])


def _has_levelled_off(model: CompiledLaw, fit: Fit, element: int, values: Array) -> bool:
    """Return whether a curve has all but reached its asymptote, `element`, by its last time."""
    index, design = model.mean_function.theta_index, model.mean_function.design
    place = index.pattern[element], index.parameter[element]
    asymptote = design.asymptotes(fit.theta[None])[0][place]
    start = replace(design, curves=None).values(fit.theta[None])[0][0][place]
    remaining = abs(asymptote - values[place])
    return bool(remaining <= max(0.05 * abs(asymptote), 0.001 * abs(asymptote - start)))


def _meaning_of_value(model: CompiledLaw, position: int, is_lower: bool) -> tuple[str, str]:
    """Return the code and the text for the value of a law parameter that is at a bound."""
    parameter = model.law_parameters[position]
    if parameter.bounded:
        return "formula_bound_binds", (
            "the data favour a value outside the range that the formula gives. Widen that range, "
            "unless you want it imposed."
        )
    remedy = "Try the formula without it."
    if np.count_nonzero(model.mean_function.theta_index.parameter == position) > 1:
        remedy = "If law_params() shows that this holds everywhere, try the formula without it."
    if parameter.mixture:
        vanished = f"the {parameter.component} component" if is_lower else "the last component"
        return "component_vanishes", (
            f"{vanished} has no deaths, so its other parameters have no meaning. {remedy}"
        )
    if is_lower and parameter.positive and parameter.bounds[0] == NEGLIGIBLE:
        return "term_vanishes", f"the best value is 0, so the data do not need this term. {remedy}"
    return _meaning_for_component(model, parameter, is_lower) or _BEYOND_RANGE


def _meaning_for_component(
    model: CompiledLaw, parameter: LawParameter, is_lower: bool
) -> tuple[str, str] | None:
    """Return the code and the text for the m or sigma of a mixture's component, or else None."""
    single = next((s for s in model.law.singles if s.name == parameter.component), None)
    if not (model.law.mixtures and single and has_location_and_dispersion(single.law)):
        return None
    is_first = single is model.law.singles[0]
    is_childhood = is_first and single.law.name == "weibull" and model.first_age < 1
    component = "the childhood component" if is_childhood else f"the {single.name} component"
    if is_lower:
        where = "at birth" if parameter.symbol == "m" else "at a single age"
        return "component_concentrated", (
            f"the deaths of {component} are concentrated {where}. Interpret its weight, but not "
            "its dispersion."
        )
    if is_childhood or parameter.symbol == "sigma":
        return "component_spread_out", (
            f"{component} has spread over all ages, and also acts as background mortality. Its "
            "weight then includes adult deaths, and its m is not a typical age at death. The "
            "fitted rates can still be used."
        )
    return "component_beyond_ages", (
        f"most deaths of {component} fall after the fitted ages. The data show only its first "
        "deaths, so do not interpret its parameters separately."
    )


def _unidentified_parameters(model: CompiledLaw, fit: Fit) -> Iterator[Note]:
    """Yield a note for each estimated parameter that needs younger ages than were fitted."""
    for position, reason in unidentified_by_ages(model, fit.theta).items():
        if position in model.mean_function.theta_index.parameter:
            yield Note(
                "parameter_needs_younger_ages",
                f"{model.law.parameters[position].name} is not identified, because {reason}. Do "
                "not interpret its estimate. Fit younger ages, or fix its value in the formula.",
            )


def _components_out_of_order(model: CompiledLaw, fit: Fit, values: Array) -> Iterator[Note]:
    """Yield a note if the order of the components binds, or fails at some covariate pattern."""
    if fit.covariance.curvature.ordering_active:
        yield Note(
            "component_order_binds",
            "The components must have rising modal ages, in their written order, but no optimum "
            "has that order. Two components are therefore held at the same modal age, and the "
            "standard errors are unreliable. Try another order, or fewer laws.",
        )
    violations = model.law.order_violations(values).T
    for (earlier, later), gaps in zip(model.law.ordered_pairs, violations, strict=True):
        crossed = gaps > 1e-6
        if crossed.any():
            yield Note(
                "modal_ages_cross",
                f"The modal ages of {earlier.name} and {later.name} cross"
                f"{_at_pattern(model, int(crossed.argmax()))}, so there {earlier.name} describes "
                f"older deaths than {later.name}. The fitted rates are still valid, but check "
                "components() before you interpret the parameters.",
            )


def _hump_at_old_age(model: CompiledLaw, fit: Fit, single: Single, values: Array) -> Iterator[Note]:
    """Yield a note if a law's accident hump is fitted at an age that is too old for one."""
    for position in single.positions:
        symbol = model.law.parameters[position].symbol
        if symbol != single.law.hump:
            continue
        age = values[:, position].max()
        elements = model.mean_function.theta_index.parameter == position
        identified = ~fit.covariance.curvature.weakly_identified[elements]
        if age > _OLDEST_ACCIDENT_HUMP and identified.any():
            yield Note(
                "hump_at_old_age",
                f"The hump of {single.name} lies at age {age:.0f}, so it is not an accident hump, "
                "and its parameters do not have their usual meaning. To keep it at young ages, "
                f"write {single.law.name}({symbol}=[15, 30]).",
            )


def _parameters_on_ridge(model: CompiledLaw, fit: Fit, single: Single) -> Iterator[Note]:
    """Yield a note if two parameters that a law declares as a ridge are almost collinear."""
    if not single.law.ridge or fit.estimate.method:
        return
    first, second, combination = single.law.ridge
    names = [f"{single.name}.{first}", f"{single.name}.{second}"]
    elements = np.flatnonzero(np.isin(model.names, names))
    if len(elements) != 2:
        return
    block = fit.covariance.curvature.inverse[np.ix_(elements, elements)]
    collinear = block[0, 1] ** 2 > 0.98 * block[0, 0] * block[1, 1]
    if collinear or fit.covariance.no_standard_error[elements].any():
        yield Note(
            "parameters_on_ridge",
            f"{first} and {second} of {single.name} are almost not identified separately: the data "
            f"determine only {combination}. Interpret that combination, and not {first} or "
            f"{second} alone.",
        )


def _middle_component_at_old_age(model: CompiledLaw, values: Array) -> Iterator[Note]:
    """Yield a note if the middle one of three components is too old to be an accident hump."""
    for mixture in model.law.mixtures:
        if len(mixture.parts) != 3 or model.first_age >= 30:
            continue
        middle = mixture.parts[1]
        columns = list(values.T[..., None])
        is_present = columns[mixture.weights[1]] > 1e-6
        modes = modal_age(middle, columns) * is_present
        if _OLDEST_MIDDLE_MODE < modes.max() <= MAX_HUMAN_AGE:
            yield Note(
                "middle_component_at_old_age",
                f"The mode of {middle.name} lies at age {modes.max():.0f}"
                f"{_at_pattern(model, int(modes.argmax()))}, so this component is not an accident "
                "hump, and its parameters do not have their usual meaning. To keep it at young "
                "ages, give it bounds such as (m=[15, 40]).",
            )


def _hazard_falls_with_age(fit: Fit) -> Iterator[Note]:
    """Yield a note if the observed hazard falls with age, and the law could only become flat."""
    if not fit.covariance.no_standard_error.any():
        return
    residuals = residuals_by_age(fit)
    response = residuals.response
    used = (response.observed > 0) & np.isfinite(residuals.cells.width)
    age = residuals.cells.age[used]
    if response.quantity == "dx" or len(np.unique(age)) < 3:
        return
    rates = np.array([response.observed, residuals.fitted])[:, used]
    log_force = np.log(as_force(rates, response.quantity, residuals.cells.width[used]))
    observed_change, fitted_change = np.polyfit(age, log_force.T, 1)[0] * np.ptp(age)
    clearly_falls = observed_change < -0.1 and np.corrcoef(age, log_force[0])[0, 1] < -0.5
    if clearly_falls and fitted_change > observed_change / 10:
        yield Note(
            "hazard_falls_with_age",
            "The hazard in the data falls with age. This law cannot fall, so its fitted rates are "
            "about constant. Use a law that can: 'decay', 'decay * constant' or 'weibull'.",
        )


def _infants_in_age_group(fit: Fit) -> Iterator[Note]:
    """Yield a note if age 0 is observed only as a part of a wider age group."""
    cells = fit.problem.cells
    widths = cells.width[cells.age == 0]
    if (
        not cells.lives
        and len(widths)
        and 1 < widths.min() < np.inf
        and cells.age.max() <= MAX_HUMAN_AGE
    ):
        yield Note(
            "infants_in_age_group",
            f"The data combine ages 0 to {widths.min() - 1:g}, so q(0) is not identified. Its "
            "value comes only from the shape of the law, and intervals ignore that uncertainty. "
            "If you need q(0), give age 0 its own row.",
        )


def _implausible_tail(model: CompiledLaw, fit: Fit, values: Array) -> Iterator[Note]:
    """Yield a note if the law is not valid, or its hazard falls, before the limiting age."""
    first = max(model.first_age, 70)
    if not (50 <= fit.problem.cells.last_age <= MAX_HUMAN_AGE and first < model.omega - 1):
        return
    sample = values[None, :: len(values) // _MAX_PATTERNS_CHECKED + 1]
    ages = np.arange(first, model.omega + 0.5)
    curves = AgeCurves(model.law, sample, model.mean_function.observed_cum_hazard)
    mu = value_of(curves.hazard(ages[None]))[0]
    invalid = ~np.isfinite(mu).all(axis=0)
    falling = mu[:, -1] < 0.99 * mu.max(axis=1)
    if invalid.any():
        yield Note(
            "law_invalid_at_old_ages",
            f"The law is not valid from age {ages[invalid.argmax()]:g} on, so it cannot give a "
            "life table up to the limiting age. Lower omega=, or fit with tail='kannisto'.",
        )
    elif falling.any():
        peak_age = ages[mu[falling].argmax(axis=1)].min()
        yield Note(
            "hazard_turns_down",
            f"The fitted hazard turns down from age {peak_age:g}. This comes from the form of the "
            f"law, so its rates from there to the limiting age, {model.omega:g}, are probably too "
            "low. Fit with tail='kannisto', or pass the fit to close().",
        )
