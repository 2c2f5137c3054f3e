"""The linear hypotheses that a term has no effect, and that two of its levels are alike."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.parsing.aliases import our_name
from mortlaw.design.matrix import independent_columns
from mortlaw.design.terms import Term
from mortlaw.errors import MortlawError, suggestion
from mortlaw.estimation.fit import Fit


def no_effect(fit: Fit, terms: Sequence[Term]) -> Array:
    """Return independent rows, beyond the constraints, that are all 0 if some terms do nothing."""
    identity = np.eye(len(fit.theta))
    each = [
        np.diff(identity[t.elements], axis=0) if t.has_level else identity[t.elements]
        for t in terms
    ]
    rows, constraints = np.vstack(each), fit.solution.objective.mean_function.constraints
    jacobian = fit.solution.transformed.jacobian
    whole = np.pad(rows, ((0, 0), (0, int(fit.problem.has_alpha))))
    if not len(constraints) or not len(rows):
        return whole
    independent = independent_columns(
        np.vstack([constraints, rows if jacobian is None else rows @ jacobian]).T
    )[0]
    return whole[independent[independent >= len(constraints)] - len(constraints)]


def pairs_of_levels(
    fit: Fit, name: str, labels: Sequence[object] | None
) -> tuple[Array, list[str], Array]:
    """Return a row and a label for each difference between two levels, and their coding."""
    factors = {term.name: term for term in fit.model.terms() if term.levels is not None}
    column = our_name(name.removeprefix("C(").removesuffix(")"), fit.model.needs)
    endings = (f".{column}", f".C({column})", f".{column}(free)")
    found = [name] if name in factors else [key for key in factors if f".{key}".endswith(endings)]
    if len(found) != 1:
        raise MortlawError(
            f"{name!r} is no one factor of the model. {suggestion('', found or factors)}"
        )
    term = factors[found[0]]
    assert term.levels is not None
    if labels is not None and len(labels) != len(term.levels):
        raise MortlawError(
            f"factor_labels needs a label for each of the {len(term.levels)} levels."
        )
    labels = list(term.levels.index if labels is None else labels)
    effects = term.levels.to_numpy() @ np.eye(len(fit.problem.names))[term.elements]
    pairs = list(combinations(range(len(labels)), 2))
    rows = np.array([effects[later] - effects[first] for first, later in pairs])
    names = [f"{labels[later]}-{labels[first]}" for first, later in pairs]
    return rows, names, term.levels.to_numpy()
