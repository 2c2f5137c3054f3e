"""Starting values for a law with constant parameters, computed from the crude rates.

A single law uses the guess that it declares, and quasi-random points for its other parameters. A
mixture tries its components at typical ages, and gets its weights by linear regression.
"""

from collections.abc import Mapping
from functools import cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple, TypeAlias

import numpy as np

from mortlaw._typing import Array, Values
from mortlaw.data.arrays import distinct_intervals
from mortlaw.data.units import MAX_HUMAN_AGE, age_unit
from mortlaw.estimation.objective import Objective
from mortlaw.laws.algebra import Mixture, Node, Product, Single
from mortlaw.laws.carriere import GOMPERTZ
from mortlaw.laws.composite import Composite, has_location_and_dispersion
from mortlaw.laws.sketch import Sketch
from mortlaw.models.law.rates import LawRates

#: Pairs (m, sigma) at which a mixture's earlier components are often fitted, from young to old.
TYPICAL_COMPONENTS = (
    *((0.03, 0.2), (0.4, 1.2), (2, 4), (10, 35), (40, 80), (80, 250)),  # infancy and childhood
    *((12, 12), (19, 3), (22, 7), (27, 14), (45, 35)),  # the accident hump
    *((35, 6), (52, 6), (60, 16), (68, 7), (90, 40), (82, 6)),  # senescence
)
#: For Carriere's mixture, these (m, sigma) of the first two components reach the same optima as all
#: pairs of `TYPICAL_COMPONENTS` do.
_CARRIERE_STARTS = np.array(
    [
        [(2, 4), (19.5, 3)],
        [(80, 250), (22.5, 7)],
        [(45, 35), (53, 6)],
        [(0.3, 1), (27.5, 14)],
        [(0.4, 1.2), (80, 6)],
        # The rest are for counts, which are noisier than a graduated table and have more optima.
        [(0.03, 0.2), (19.5, 3)],
        [(35, 6), (27.5, 14)],
        [(12, 12), (92, 41)],
        [(2, 4), (53, 6)],
        [(2, 4), (35, 6)],
        [(10, 35), (46, 36)],
        [(2, 4), (88, 2)],
        [(80, 250), (87, 5.5)],
        [(80, 250), (60, 24)],
        [(0.4, 1.2), (6, 1.5)],
    ]
)
#: The number of quasi-random points for the parameters that a law does not guess.
_HALTON_POINTS = 48
#: Up to this many candidates are all tried, however high the loss at some of them is.
_ALWAYS_TRIED = 16

#: From the position of a law parameter to its candidate values (table by candidate).
Candidates: TypeAlias = dict[int, Array]


class PooledCells(NamedTuple):
    """Distinct age intervals, with a row of rates and of weights for each table and group."""

    age: Array
    width: Array
    observed: Array
    weight: Array


def pool_cells(objective: Objective[LawRates], groups: Array) -> PooledCells:
    """Average the cells of each age interval, within each group of cells.

    Each row of `groups` is a mask of the cells. The mean is geometric if the loss needs positive
    rates. An interval in which a group has no cell gets the weight 0.
    """
    rates = objective.mean_function
    age, width, interval = distinct_intervals(rates.age, rates.width)
    if len(groups) == 1 and groups.all() and np.array_equal(interval, np.arange(len(age))):
        return PooledCells(age, width, objective.observed, objective.weight)

    geometric = not objective.loss.takes_zero
    response = np.log(objective.observed) if geometric else objective.observed
    weight_sums = []
    response_sums = []
    for table_weight, table_response in zip(objective.weight, response, strict=True):
        for group in groups:
            group_weight = table_weight * group
            weight_sums.append(np.bincount(interval, group_weight))
            response_sums.append(np.bincount(interval, group_weight * table_response))
    weight = np.array(weight_sums)
    placeholder = np.bincount(interval, response[0]) / np.bincount(interval)
    mean = np.array(response_sums) / np.where(weight > 0, weight, 1)
    mean = np.where(weight > 0, mean, placeholder)
    return PooledCells(age, width, np.exp(mean) if geometric else mean, weight)


def pooled_objective(objective: Objective[LawRates], groups: Array) -> Objective[LawRates]:
    """Return the objective of the law without effects, with a table for each pooled group."""
    pooled = pool_cells(objective, groups)
    constant = objective.mean_function.without_effects(pooled.age, pooled.width)
    return Objective(constant, objective.loss, pooled.observed, pooled.weight)


def constant_starts(objective: Objective[LawRates], thorough: bool) -> Array:
    """Return starts (table by start by `theta`) for a constant law with one cell per interval.

    If there are many candidates, those with the lowest loss are kept. `thorough` keeps more.
    """
    rates = objective.mean_function
    proposer = _Proposer(rates.law, _crude_rates(objective), thorough)
    with np.errstate(all="ignore"):  # a candidate that is not valid gets an infinite loss
        candidates = proposer.propose(rates.law.root)
        columns = [candidates[position] for position in range(len(rates.law.parameters))]
        values = np.stack(np.broadcast_arrays(*columns), axis=-1)
        theta = rates.design.links.link(values)[..., rates.theta_index.parameter]
    theta = np.fmin(np.fmax(theta, rates.lower), rates.upper)

    kept = 96 if rates.law.ordered_pairs else 12
    if thorough:
        kept *= 3
    if theta.shape[1] <= max(kept, _ALWAYS_TRIED):
        return theta
    chosen = []
    for table, table_theta in enumerate(theta):
        loss = objective.value(table_theta, np.full(len(table_theta), table))
        chosen.append(table_theta[np.argsort(loss, kind="stable")[:kept]])
    return np.array(chosen)


def is_carriere_mixture(law: Composite, age: Array) -> bool:
    """Return whether this is `weibull + invweibull + gompertz`, unrestricted, on all of life."""
    if [single.law.name for single in law.singles] != ["weibull", "invweibull", "gompertz"]:
        return False
    is_mixture = isinstance(law.root, Mixture) and len(law.root.parts) == 3
    unrestricted = all(each.fixed is None and not each.bounded for each in law.parameters)
    all_of_life = age.min() == 0 and 75 <= age.max() <= MAX_HUMAN_AGE
    return bool(is_mixture and unrestricted and all_of_life)


def _crude_rates(objective: Objective[LawRates]) -> Sketch:
    """Return positive crude forces of mortality, for an objective with one cell per interval."""
    rates = objective.mean_function
    observed = objective.observed
    if rates.quantity == "dx":
        survivors = 1 - np.cumsum(observed, axis=1) + observed
        observed = observed / np.maximum(survivors, 1e-9)
    if rates.quantity == "mx":
        mu = observed
    else:
        mu = -np.log1p(-np.minimum(observed, 0.999)) / rates.width
    reliability = (objective.weight > 0).astype(float)
    if objective.loss.counts or not mu.all():
        # Each rate is shrunk towards a kernel average of its neighbours, by a prior of two deaths.
        exposure = objective.weight if objective.loss.counts else reliability * 1e9
        kernel = np.exp(-np.abs(rates.age[:, None] - rates.age) / 2)
        deaths = mu * exposure
        nearby_deaths = (deaths[:, None] @ kernel)[:, 0] + 0.1
        nearby_exposure = (exposure[:, None] @ kernel)[:, 0] + 0.1
        mu = (deaths + 2) / (exposure + 2 / (nearby_deaths / nearby_exposure))
        reliability = mu * exposure / (mu * exposure + 30)
    return Sketch(rates.age, rates.width, mu, reliability, objective.loss.counts)


@cache
def _halton(dimensions: int) -> Array:
    """Return Halton points in the unit cube, with its centre in place of the origin."""
    from scipy.stats import qmc

    points = qmc.Halton(dimensions, scramble=False).random(_HALTON_POINTS)
    return np.vstack([np.full(dimensions, 0.5), points[1:]])


@cache
def _component_placements(count: int) -> Array:
    """Return typical values for `count` components: candidate by component by (m, sigma)."""
    options = range(len(TYPICAL_COMPONENTS))
    if count <= 2:
        # Two components may start slightly out of order.
        choices = [pick for pick in product(options, repeat=count) if pick[0] <= pick[-1] + 2]
    else:
        choices = list(
            combinations_with_replacement(options if count <= 4 else options[1::2], count)
        )
        choices = choices[:: len(choices) // 700 + 1]
    # Each later component is stretched a little, so that no two start as exact copies.
    stretch = 1.02 ** np.arange(count)[:, None]
    return np.array(TYPICAL_COMPONENTS, float)[np.array(choices)] * stretch


def _merge(*parts: Candidates) -> Candidates:
    """Combine the candidates of different parameters, recycling the shorter lists."""
    merged = {position: values for part in parts for position, values in part.items()}
    cycle = np.arange(max(values.shape[1] for values in merged.values()))
    return {position: values[:, cycle % values.shape[1]] for position, values in merged.items()}


class _Proposer:
    """Proposes candidate values for the parameters under each node of a tree of laws."""

    def __init__(self, law: Composite, crude: Sketch, thorough: bool) -> None:
        self.law = law
        self.crude = crude
        self.thorough = thorough

    def propose(self, node: Node) -> Candidates:
        """Return candidates for every parameter under a node."""
        if isinstance(node, Product):
            return _merge(*map(self.propose, node.parts))
        if isinstance(node, Mixture):
            return self.for_mixture(node)
        guess = node.law.guess(self.crude) if node.law.guess else {}
        return self.guesses_for_law(node, guess)

    def guesses_for_law(self, node: Single, guess: Mapping[str, Values]) -> Candidates:
        """Return the guesses for one law, with Halton points for the parameters that have none."""
        parameters = {position: self.law.parameters[position] for position in node.positions}
        unguessed = [
            at for at, each in parameters.items() if each.free and each.symbol not in guess
        ]
        for_each_table = np.zeros((len(self.crude.mu), 1))
        candidates = {}
        for position, parameter in parameters.items():
            if position in unguessed:
                low, high = parameter.starting_range
                fraction = _halton(len(unguessed))[:, unguessed.index(position)]
                if parameter.positive:
                    values = low * (high / low) ** fraction
                else:
                    values = low + (high - low) * fraction
            elif parameter.free:
                values = np.clip(guess[parameter.symbol], *parameter.bounds)
            else:
                values = np.array(parameter.fixed)
            candidates[position] = for_each_table + values
        return _merge(candidates)

    def for_mixture(self, node: Mixture) -> Candidates:
        """Put the earlier components at typical ages, and the last one at the Gompertz guess."""
        *earlier, last = node.parts
        placements = _component_placements(len(earlier)) * age_unit(self.crude.age)
        if is_carriere_mixture(self.law, self.crude.age) and not self.thorough:
            placements = _CARRIERE_STARTS if self.crude.noisy else _CARRIERE_STARTS[:5]
        parts = []
        for component, placement in zip(earlier, placements.swapaxes(0, 1), strict=True):
            guess = {"m": placement[:, 0], "sigma": placement[:, 1]}
            factors = component.parts if isinstance(component, Product) else [component]
            parts += [self.for_component(factor, guess) for factor in factors]
        assert GOMPERTZ.guess
        candidates = _merge(*parts, self.for_component(last, GOMPERTZ.guess(self.crude)))
        return candidates | self.for_weights(node, candidates)

    def for_component(self, node: Node, guess: Mapping[str, Values]) -> Candidates:
        """Use a guess of m and sigma if the component has those parameters, and else its own."""
        if isinstance(node, Single) and has_location_and_dispersion(node.law):
            return self.guesses_for_law(node, guess)
        return self.propose(node)

    def for_weights(self, node: Mixture, candidates: Candidates) -> Candidates:
        """Return weights for each candidate, by regressing the crude deaths on the components'.

        Life-table deaths are linear in the weights. The regression minimises relative errors.
        """
        crude = self.crude
        hazard = crude.mu * np.append(np.diff(crude.age), crude.width[-1])
        deaths = np.exp(hazard - np.cumsum(hazard, axis=1)) * -np.expm1(-crude.mu * crude.width)
        reliability = crude.weight * (deaths > 1e-9)

        zeros = np.zeros((len(crude.mu), max(each.shape[1] for each in candidates.values())))
        positions = range(len(self.law.parameters))
        values = [(candidates.get(position, 1) + zeros)[..., None] for position in positions]
        ends = np.append(crude.age, crude.age + crude.width)[None]
        regressors = []
        for component in node.parts:
            survival = np.exp(component.log_sf(ends, values))
            component_deaths = survival[..., : len(crude.age)] - survival[..., len(crude.age) :]
            regressors.append(component_deaths * (reliability / deaths)[:, None])
        design = np.stack(regressors, axis=-2)
        design[~np.isfinite(design)] = 0

        gram = design @ design.swapaxes(-1, -2)
        gram += (1e-6 * gram + 1e-3) * np.eye(len(regressors))
        weights = np.linalg.solve(gram, design @ reliability[:, None, :, None])[..., 0]
        weights = np.maximum(weights, 1e-3 * np.abs(weights[..., -1:]) + 1e-12)
        return {position: weights[..., at] for at, position in enumerate(node.weights)}
