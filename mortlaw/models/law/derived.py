"""What follows from a law's parameters: its last weight, and the quantities that it declares."""

from collections.abc import Callable, Iterator

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.fit import Fit
from mortlaw.laws.composite import Slot
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.reporting.description import DerivedQuantity


def derived_from(compiled: CompiledLaw, fit: Fit) -> Iterator[DerivedQuantity]:
    """Yield the name, value, standard error and domain of each."""
    params, law = fit.solution.transformed.params, compiled.law
    for name, members, share in compiled.parameters.derived:
        variance = fit.parameters.covariance.block(members).variances(np.ones(len(members)))
        error = float(np.sqrt(variance)) if variance > 0 else np.nan
        yield DerivedQuantity(f"{name} (derived)", share - params[members].sum(), error, "weight")
    for slot in law.slots:
        rivals = [each for each in law.slots if each.mixture == slot.mixture]
        if slot.derived and not any(each.free for each in rivals):
            rest = 1 - sum(each.fixed or 0 for each in rivals)
            yield DerivedQuantity(f"{slot.name} (derived)", rest, np.nan, "weight")
        if slot.fixed is not None:
            yield DerivedQuantity(f"{slot.name} (fixed)", slot.fixed, np.nan, "real")
    for single in law.singles:
        slots = [law.slots[index] for index in single.slots]
        if all(slot.name in compiled.names or not slot.free for slot in slots):
            for name, function in single.law.derived.items():
                yield DerivedQuantity(
                    f"{single.name}.{name}", *_delta(fit, function, slots), "positive"
                )


def _delta(fit: Fit, function: Callable[..., Array], slots: list[Slot]) -> tuple[float, float]:
    """Return a function of some positive parameters, and its standard error."""
    free = np.array([slot.free for slot in slots])
    used = [fit.model.names.index(slot.name) for slot in slots if slot.free]
    point = np.array([slot.fixed for slot in slots], float)
    point[free] = fit.solution.transformed.params[used]
    with np.errstate(all="ignore"):  # at a bound it may overflow; it then has no error
        steps = np.diag(1e-6 * point)[free]
        changes = [function(*(point + step)) - function(*(point - step)) for step in steps]
        gradient = np.array(changes) / (2e-6 * point[free])
        value = function(*point)
        variance = fit.parameters.covariance.block(used).variances(gradient)
    return float(value), float(
        np.sqrt(variance)
    ) if variance > 0 and not fit.covariance.no_standard_error[used].any() else np.nan
