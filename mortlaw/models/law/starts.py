"""Starting values for a law with constant parameters, read off the data."""

from collections.abc import Mapping
from functools import cache
from itertools import combinations_with_replacement, product

import numpy as np

from mortlaw._typing import Array, Values
from mortlaw.data.arrays import distinct_intervals
from mortlaw.data.units import OLDEST, unit_of
from mortlaw.estimation.objective import Objective
from mortlaw.laws.algebra import Mixture, Node, Product, Single
from mortlaw.laws.carriere import GOMPERTZ
from mortlaw.laws.composite import Composite
from mortlaw.laws.sketch import Sketch
from mortlaw.models.law.rates import LawRates

#: The (m, sigma) of what a mixture's earlier components turn out to be, from young to old.
PLACES = (
    *((0.03, 0.2), (0.4, 1.2), (2, 4), (10, 35), (40, 80), (80, 250)),  # infancy and childhood
    *((12, 12), (19, 3), (22, 7), (27, 14), (45, 35)),  # the accident hump
    *((35, 6), (52, 6), (60, 16), (68, 7), (90, 40), (82, 6)),  # senescence
)
#: For the usual three laws on all of life, these few pairs of places reach what all pairs do.
_CLASSIC = np.array(
    [
        [(2, 4), (19.5, 3)],
        [(80, 250), (22.5, 7)],
        [(45, 35), (53, 6)],
        [(0.3, 1), (27.5, 14)],
        [(0.4, 1.2), (80, 6)],
        # Counts are noisier than a graduated table, and have more optima.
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
_SPREAD = 48  # points tried for the parameters that a law does not guess


def pool(objective: Objective[LawRates], groups: Array) -> tuple[Array, Array, Array, Array]:
    """Average cells of the same age interval, within each group of cells (a row of `groups`).

    Returns
    -------
    age, width : ndarray
    observed, weight : ndarray
        A row for each table and group; an interval without cells has weight 0.
    """
    rates = objective.mean_function
    age, width, column = distinct_intervals(rates.age, rates.width)
    if len(groups) == 1 and groups.all() and np.array_equal(column, np.arange(len(age))):
        return age, width, objective.observed, objective.weight
    geometric = not objective.loss.takes_zero
    level = np.log(objective.observed) if geometric else objective.observed
    tables = zip(objective.weight, level, strict=True)
    pairs = [(weight * group, each) for weight, each in tables for group in groups]
    weight = np.array([np.bincount(column, w) for w, _ in pairs])
    total = np.array([np.bincount(column, w * each) for w, each in pairs])
    overall = np.bincount(column, level[0]) / np.bincount(column)
    mean = np.where(weight > 0, total / np.where(weight > 0, weight, 1), overall)
    return age, width, np.exp(mean) if geometric else mean, weight


def sketch(objective: Objective[LawRates]) -> Sketch:
    """Return crude forces of mortality for an objective that has one cell per interval."""
    rates, o = objective.mean_function, objective.observed
    if rates.quantity == "dx":
        o = o / np.maximum(1 - np.cumsum(o, axis=1) + o, 1e-9)
    mu = o if rates.quantity == "mx" else -np.log1p(-np.minimum(o, 0.999)) / rates.width
    trust = 1.0 * (objective.weight > 0)
    if objective.loss.counts or not mu.all():
        # Where deaths are few, lean on the neighbouring ages.
        size = objective.weight if objective.loss.counts else trust * 1e9
        near = np.exp(-np.abs(rates.age[:, None] - rates.age) / 2)
        deaths = mu * size
        local = ((deaths[:, None] @ near)[:, 0] + 0.1) / ((size[:, None] @ near)[:, 0] + 0.1)
        mu = (deaths + 2) / (size + 2 / local)
        trust = mu * size / (mu * size + 30)
    return Sketch(rates.age, rates.width, mu, trust, objective.loss.counts)


def candidates(law: Composite, data: Sketch, thorough: bool = False) -> Array:
    """Return values for every slot, as an array of tables by candidates by slots."""
    with np.errstate(all="ignore"):  # a poor candidate only has to lose
        values = _Proposer(law, data, thorough).propose(law.root)
    return np.stack(np.broadcast_arrays(*(values[slot] for slot in range(len(law.slots)))), axis=-1)


def is_classic(law: Composite, age: Array) -> bool:
    """Say whether this is the mixture of infants, young adults and the old, on all of life."""
    names = [single.law.name for single in law.singles]
    plain = all(slot.fixed is None and not slot.bounded for slot in law.slots)
    whole = age.min() == 0 and 75 <= age.max() <= OLDEST
    mixed = isinstance(law.root, Mixture) and len(law.root.parts) == 3
    return bool(names == ["weibull", "invweibull", "gompertz"] and plain and whole and mixed)


@cache
def _halton(dimensions: int) -> Array:
    from scipy.stats import qmc

    points = qmc.Halton(dimensions, scramble=False).random(_SPREAD)
    return np.vstack([np.full(dimensions, 0.5), points[1:]])


@cache
def _placements(count: int) -> Array:
    """Return ways to place `count` components: candidates by components by (m, sigma)."""
    if count <= 2:
        picks = [p for p in product(range(len(PLACES)), repeat=count) if p[0] <= p[-1] + 2]
    else:
        places = range(len(PLACES)) if count <= 4 else range(1, len(PLACES), 2)
        picks = list(combinations_with_replacement(places, count))
        picks = picks[:: len(picks) // 700 + 1]
    return np.array(PLACES, float)[np.array(picks)] * 1.02 ** np.arange(count)[:, None]


def _merge(*parts: dict[int, Array]) -> dict[int, Array]:
    """Join candidates side by side, repeating the shorter lists."""
    merged = {slot: value for part in parts for slot, value in part.items()}
    count = max(value.shape[1] for value in merged.values())
    return {slot: value[:, np.arange(count) % value.shape[1]] for slot, value in merged.items()}


class _Proposer:
    """Proposes values for the slots under a node, each an array of tables by candidates."""

    def __init__(self, law: Composite, data: Sketch, thorough: bool) -> None:
        self.law, self.data, self.thorough = law, data, thorough

    def propose(self, node: Node) -> dict[int, Array]:
        if isinstance(node, Product):
            return _merge(*map(self.propose, node.parts))
        if isinstance(node, Mixture):
            return self.mixture(node)
        guess = node.law.guess(self.data) if node.law.guess else {}
        return self.single(node, guess)

    def single(self, node: Single, guess: Mapping[str, Values]) -> dict[int, Array]:
        slots = {index: self.law.slots[index] for index in node.slots}
        rest = [index for index, slot in slots.items() if slot.free and slot.kind not in guess]
        values, zeros = {}, np.zeros((len(self.data.mu), 1))
        for index, slot in slots.items():
            if index in rest:
                (low, high), share = slot.plausible, _halton(len(rest))[:, rest.index(index)]
                value = low * (high / low) ** share if slot.positive else low + (high - low) * share
            else:
                value = (
                    np.clip(guess[slot.kind], *slot.bounds) if slot.free else np.array(slot.fixed)
                )
            values[index] = zeros + value
        return _merge(values)

    def mixture(self, node: Mixture) -> dict[int, Array]:
        *early, last = node.parts
        places = _placements(len(early)) * unit_of(self.data.age)
        if is_classic(self.law, self.data.age) and not self.thorough:
            places = _CLASSIC if self.data.noisy else _CLASSIC[:5]
        parts = []
        for part, place in zip(early, places.swapaxes(0, 1), strict=True):
            factors = part.parts if isinstance(part, Product) else [part]
            parts += [self.placed(f, {"m": place[:, 0], "sigma": place[:, 1]}) for f in factors]
        assert GOMPERTZ.guess
        values = _merge(*parts, self.placed(last, GOMPERTZ.guess(self.data)))
        return values | self.weights(node, values)

    def placed(self, node: Node, place: Mapping[str, Values]) -> dict[int, Array]:
        if isinstance(node, Single) and [p.name for p in node.law.parameters] == ["m", "sigma"]:
            return self.single(node, place)
        return self.propose(node)

    def weights(self, node: Mixture, values: dict[int, Array]) -> dict[int, Array]:
        """Deaths are linear in the weights, so regress the crude deaths on each part's."""
        data = self.data
        hazard = data.mu * np.append(np.diff(data.age), data.width[-1])
        deaths = np.exp(hazard - np.cumsum(hazard, axis=1)) * -np.expm1(-data.mu * data.width)
        trust = data.weight * (deaths > 1e-9)
        zeros = np.zeros((len(data.mu), max(value.shape[1] for value in values.values())))
        each = [(values.get(slot, 1) + zeros)[..., None] for slot in range(len(self.law.slots))]
        edges = np.append(data.age, data.age + data.width)[None]
        columns = []
        for part in node.parts:
            alive = np.exp(part.log_sf(edges, each))
            share = alive[..., : len(data.age)] - alive[..., len(data.age) :]
            columns.append(share * (trust / deaths)[:, None])
        design = np.stack(columns, axis=-2)
        design[~np.isfinite(design)] = 0
        gram = design @ design.swapaxes(-1, -2)
        gram += (1e-6 * gram + 1e-3) * np.eye(len(columns))
        solved = np.linalg.solve(gram, design @ trust[:, None, :, None])[..., 0]
        solved = np.maximum(solved, 1e-3 * np.abs(solved[..., -1:]) + 1e-12)
        return {slot: solved[..., at] for at, slot in enumerate(node.weights)}
