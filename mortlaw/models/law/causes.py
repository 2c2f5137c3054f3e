"""A law as a multiple-decrement model (the appendix of Carriere, 1992)."""

from dataclasses import dataclass

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.fit import Fit
from mortlaw.laws.algebra import Mixture, Node, Product, Single
from mortlaw.laws.quadrature import panel_rule
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.models.law.rates import Curve
from mortlaw.tables.rates.conventions import remaining_years


@dataclass(frozen=True, eq=False)
class Cause:
    """One cause of death, at the edges of some intervals of age.

    Attributes
    ----------
    force : ndarray
        Its force of decrement.
    weight : float
        The chance of dying of it in the end.
    log_sf : ndarray
        Log survival among those who will.
    years : ndarray
        The years that each of them lives in the interval that starts at an edge.
    """

    name: str
    force: Array
    weight: float
    log_sf: Array
    years: Array

    def expectancy(self, stop: int) -> Array:
        """Return the years lived from each edge up to the one at position `stop`."""
        with np.errstate(invalid="ignore"):  # nobody is left of a cause that has ended
            alive = np.nan_to_num(np.exp(np.diff(self.log_sf[: stop + 1])))
        return remaining_years(alive, np.append(self.years[:stop], 0))


def causes_of(curve: Curve, edges: Array) -> list[Cause]:
    """Split a curve with one profile into causes; `edges` start at the law's origin."""
    root = curve.law.root
    values: list[Array] = [*curve.values[0, 0, :, None, None], np.asarray(curve.observed)]
    nodes, weights, panel = panel_rule(edges[:-1], np.diff(edges), 16)
    multiplier = curve.values[0, 0, -1] if curve.values.shape[-1] > len(curve.law.slots) else 1
    with np.errstate(all="ignore"):  # a force may be infinite at birth
        forces = {name: multiplier * each for name, each in _forces(root, values, edges).items()}
        if isinstance(root, Mixture) and multiplier == 1:
            causes = []
            for part, slot in zip(root.parts, root.weights, strict=True):
                log_sf, inside = (np.ravel(part.log_sf(x[None], values)) for x in (edges, nodes))
                years = np.bincount(panel, weights * np.exp(inside - log_sf[panel]))
                weight = values[slot].item()
                causes.append(Cause(part.name, forces[part.name], weight, log_sf, years))
            return causes

        # The way back, from forces to a mixture (A.3 to A.5).
        log_sf, inside = (np.ravel(curve.log_sf(x[None], edges[0])) for x in (edges, nodes))
        alive, within = np.exp(log_sf - log_sf[0]), np.exp(inside - log_sf[0])
        densities = {n: weights * within * each for n, each in _forces(root, values, nodes).items()}
        total = np.bincount(panel, sum(densities.values()))
        causes = []
        for name, density in densities.items():
            # Each interval's exact deaths, shared out; those who reach the last edge die there.
            scale = np.where(total > 0, -np.diff(alive) / total, 0)
            last = alive[-1] * forces[name][-1] / sum(each[-1] for each in forces.values())
            doomed = np.cumsum(np.append(np.bincount(panel, density) * scale, last)[::-1])[::-1]
            lived = np.bincount(panel, density * (nodes - edges[panel])) * scale
            lived += doomed[1:] * np.diff(edges)
            years = np.where(doomed[:-1] > 0, lived / doomed[:-1], 0)
            causes.append(Cause(name, forces[name], doomed[0], np.log(doomed / doomed[0]), years))
    return causes


def _forces(root: Node, values: list[Array], x: Array) -> dict[str, Array]:
    ages = x[None]
    if isinstance(root, Mixture):
        each = dict(zip((part.name for part in root.parts), root.forces(ages, values), strict=True))
    elif isinstance(root, Product):
        each = {part.name: part.hazard(ages, values) for part in root.parts}
    else:
        assert isinstance(root, Single)
        each = {root.name: root.hazard(ages, values)}
        if root.law.causes:
            terms = root.law.causes(np.floor(ages), *(values[slot] for slot in root.slots))
            unit = each[root.name] / sum(terms.values())
            each = {name: unit * term for name, term in terms.items()}
    return {name: np.ravel(force) for name, force in each.items()}


def shares(compiled: CompiledLaw, fit: Fit, cells: Array) -> dict[str, Array]:
    """Return each component's share of the deaths in the cells of one table."""
    rates, root = compiled.mean_function, compiled.law.root
    whole = isinstance(root, Single) and not root.law.causes
    if whole or np.ptp(compiled.profile[cells]) or compiled.from_response:
        return {}
    values = compiled.values(fit.theta)[:, compiled.profile[cells[:1]]]
    ends = np.array([rates.age[cells], rates.age[cells] + rates.width[cells]])
    edges, deaths = np.unique(ends), {}
    for cause in causes_of(Curve(rates.law, values), edges):
        entering, leaving = cause.weight * np.exp(cause.log_sf)[np.searchsorted(edges, ends)]
        deaths[cause.name] = entering - leaving
    total = np.maximum(sum(deaths.values()), 1e-300)
    return {name: np.where(each > 0, each / total, np.nan) for name, each in deaths.items()}
