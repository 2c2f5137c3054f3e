"""Contrast matrices for Wald tests: that terms have no effect, or that two levels are equal.

Each function returns a matrix R with a column for each parameter, for the null hypothesis R b = 0.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from mortlaw._typing import Array
from mortlaw.data.parsing.aliases import resolve_column
from mortlaw.design.aliasing import independent_columns
from mortlaw.design.terms import Term
from mortlaw.errors import MortlawError, suggestion
from mortlaw.estimation.fit import Fit


def no_effect(fit: Fit, terms: Sequence[Term]) -> Array:
    """Return the contrasts for the hypothesis that some terms have no effect.

    Contrasts that the model's identifiability constraints already imply are left out.
    """
    identity = np.eye(len(fit.theta))
    blocks = []
    for term in terms:
        block = identity[term.elements]
        # If a term includes the intercept, no effect means that its parameters are equal.
        blocks.append(np.diff(block, axis=0) if term.has_level else block)
    contrasts = np.vstack(blocks)

    constraints = fit.solution.objective.mean_function.constraints
    if len(constraints) and len(contrasts):
        jacobian = fit.solution.transformed.jacobian
        in_theta = contrasts if jacobian is None else contrasts @ jacobian
        independent = independent_columns(np.vstack([constraints, in_theta]).T)[0]
        contrasts = contrasts[independent[independent >= len(constraints)] - len(constraints)]
    return np.pad(contrasts, ((0, 0), (0, 1))) if fit.problem.has_alpha else contrasts


def pairs_of_levels(
    fit: Fit, name: str, labels: Sequence[object] | None
) -> tuple[Array, list[str], Array]:
    """Return the contrasts between all pairs of levels of the factor `name`.

    `labels` replace the names of the levels, if they are given.

    Returns
    -------
    contrasts : ndarray
        A row for each pair: the later level less the earlier.
    pair_labels : list of str
        A label for each row, such as "male-female".
    coding : ndarray
        The factor's coding matrix, with a row for each level.
    """
    term = _find_factor(fit, name)
    assert term.levels is not None
    if labels is not None and len(labels) != len(term.levels):
        raise MortlawError(
            f"factor_labels needs a label for each of the {len(term.levels)} levels, but has "
            f"{len(labels)}."
        )
    labels = list(term.levels.index if labels is None else labels)
    coding = term.levels.to_numpy()
    level_effects = coding @ np.eye(len(fit.problem.names))[term.elements]

    contrasts, pair_labels = [], []
    for earlier, later in combinations(range(len(labels)), 2):
        contrasts.append(level_effects[later] - level_effects[earlier])
        pair_labels.append(f"{labels[later]}-{labels[earlier]}")
    return np.array(contrasts), pair_labels, coding


def _find_factor(fit: Fit, name: str) -> Term:
    """Return the one factor that has `name` as the name of its term or of its column."""
    factors = {term.name: term for term in fit.model.terms() if term.levels is not None}
    if name in factors:
        return factors[name]
    column = resolve_column(name.removeprefix("C(").removesuffix(")"), fit.model.needs)
    endings = (f".{column}", f".C({column})", f".{column}(free)")
    matches = [term_name for term_name in factors if f".{term_name}".endswith(endings)]
    if len(matches) > 1:
        raise MortlawError(
            f"{name!r} matches more than one factor of the model. {suggestion('', matches)}"
        )
    if not matches:
        raise MortlawError(f"{name!r} is not a factor of the model. {suggestion('', factors)}")
    return factors[matches[0]]
