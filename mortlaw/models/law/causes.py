"""Split a law into causes of death, as a multiple-decrement model.

The causes are the components of a mixture, the factors of a product, or the terms that a single law
declares. The appendix of Carriere (1992) shows that a mixture and a set of forces of decrement are
two forms of one model, and this module converts each into the other.
"""

from dataclasses import dataclass

import numpy as np

from mortlaw._typing import Array
from mortlaw.estimation.fit import Fit
from mortlaw.laws.algebra import Mixture, Node, Product, Single
from mortlaw.laws.quadrature import panel_rule
from mortlaw.models.law.compiled import CompiledLaw
from mortlaw.models.law.evaluation import AgeCurves
from mortlaw.tables.rates.conventions import remaining_years

#: The number of Gauss-Legendre points in each interval of age.
_QUADRATURE_POINTS = 16


@dataclass(frozen=True, eq=False)
class Cause:
    """One cause of death, evaluated at the edges of some intervals of age.

    Attributes
    ----------
    name : str
        The name of the component, factor or term.
    force : ndarray
        Its force of decrement at each edge.
    weight : float
        The probability of eventually dying of this cause.
    log_sf : ndarray
        Log survival to each edge, among the lives that will die of this cause.
    years_lived : ndarray
        The years lived in each interval, per such life that enters it.
    """

    name: str
    force: Array
    weight: float
    log_sf: Array
    years_lived: Array

    def expectancy(self, stop: int) -> Array:
        """Return the partial life expectancy from each edge up to the edge at position `stop`."""
        with np.errstate(invalid="ignore"):  # log survival is -inf once all these lives have died
            survival = np.nan_to_num(np.exp(np.diff(self.log_sf[: stop + 1])))
        return remaining_years(survival, np.append(self.years_lived[:stop], 0))


def split_into_causes(curve: AgeCurves, edges: Array) -> list[Cause]:
    """Return the causes of a single curve, at rising ages `edges` from the first age to count."""
    root = curve.law.root
    values: list[Array] = [
        *curve.values[0, 0, :, None, None],
        np.asarray(curve.observed_cum_hazard),
    ]
    has_multiplier = curve.values.shape[-1] > len(curve.law.parameters)
    multiplier = curve.values[0, 0, -1] if has_multiplier else 1
    with np.errstate(all="ignore"):  # a force may be infinite at birth
        forces = {name: multiplier * force for name, force in _forces(root, values, edges).items()}
        # A mixture whose hazard is multiplied no longer has its components as causes.
        if isinstance(root, Mixture) and multiplier == 1:
            return _causes_of_mixture(root, values, edges, forces)
        return _causes_from_forces(curve, values, edges, forces)


def _causes_of_mixture(
    mixture: Mixture, values: list[Array], edges: Array, forces: dict[str, Array]
) -> list[Cause]:
    """Return a cause for each component, whose weight and survival function are given."""
    nodes, node_weights, interval = panel_rule(edges[:-1], np.diff(edges), _QUADRATURE_POINTS)
    causes = []
    for component, position in zip(mixture.parts, mixture.weights, strict=True):
        log_sf = np.ravel(component.log_sf(edges[None], values))
        log_sf_at_nodes = np.ravel(component.log_sf(nodes[None], values))
        lived = np.bincount(interval, node_weights * np.exp(log_sf_at_nodes - log_sf[interval]))
        weight = values[position].item()
        causes.append(Cause(component.name, forces[component.name], weight, log_sf, lived))
    return causes


def _causes_from_forces(
    curve: AgeCurves, values: list[Array], edges: Array, forces: dict[str, Array]
) -> list[Cause]:
    """Return the mixture that has the given forces of decrement (Carriere, 1992, A.3 to A.5).

    The exact deaths of each interval are divided among the causes in proportion to the integrals
    of their densities. The lives that reach the last edge are taken to die there.
    """
    nodes, node_weights, interval = panel_rule(edges[:-1], np.diff(edges), _QUADRATURE_POINTS)
    log_sf = np.ravel(curve.log_sf(edges[None], edges[0]))
    survival = np.exp(log_sf - log_sf[0])
    survival_at_nodes = np.exp(np.ravel(curve.log_sf(nodes[None], edges[0])) - log_sf[0])
    deaths_at_nodes = {
        name: node_weights * survival_at_nodes * force
        for name, force in _forces(curve.law.root, values, nodes).items()
    }
    integrated_deaths = np.bincount(interval, sum(deaths_at_nodes.values()))
    correction = np.where(integrated_deaths > 0, -np.diff(survival) / integrated_deaths, 0)
    total_last_force = sum(force[-1] for force in forces.values())

    causes = []
    for name, node_deaths in deaths_at_nodes.items():
        deaths_at_end = survival[-1] * forces[name][-1] / total_last_force
        deaths = np.append(np.bincount(interval, node_deaths) * correction, deaths_at_end)
        will_die = np.cumsum(deaths[::-1])[::-1]
        person_years = np.bincount(interval, node_deaths * (nodes - edges[interval])) * correction
        person_years += will_die[1:] * np.diff(edges)
        causes.append(
            Cause(
                name=name,
                force=forces[name],
                weight=will_die[0],
                log_sf=np.log(will_die / will_die[0]),
                years_lived=np.where(will_die[:-1] > 0, person_years / will_die[:-1], 0),
            )
        )
    return causes


def _forces(root: Node, values: list[Array], x: Array) -> dict[str, Array]:
    """Return each cause's force of decrement at ages `x`, by name."""
    ages = x[None]
    if isinstance(root, Mixture):
        names = [component.name for component in root.parts]
        forces = dict(zip(names, root.forces(ages, values), strict=True))
    elif isinstance(root, Product):
        forces = {factor.name: factor.hazard(ages, values) for factor in root.parts}
    elif root.law.causes:
        terms = root.law.causes(np.floor(ages), *(values[at] for at in root.positions))
        force_per_unit = root.hazard(ages, values) / sum(terms.values())
        forces = {name: force_per_unit * term for name, term in terms.items()}
    else:
        forces = {root.name: root.hazard(ages, values)}
    return {name: np.ravel(force) for name, force in forces.items()}


def shares_of_deaths(model: CompiledLaw, fit: Fit, cells: Array) -> dict[str, Array]:
    """Return each cause's share of the deaths in some cells of one table; NaN where it has none.

    The result is empty if the law has a single cause, or if the cells do not lie on one curve.
    """
    rates, root = model.mean_function, model.law.root
    has_one_cause = isinstance(root, Single) and not root.law.causes
    if has_one_cause or np.ptp(model.cell_pattern[cells]) or model.from_response:
        return {}
    values = model.pattern_values(fit.theta)[None, model.cell_pattern[cells[:1]]]
    ends = np.array([rates.age[cells], rates.age[cells] + rates.width[cells]])
    edges = np.unique(ends)
    deaths = {}
    for cause in split_into_causes(AgeCurves(rates.law, values), edges):
        entering, leaving = cause.weight * np.exp(cause.log_sf)[np.searchsorted(edges, ends)]
        deaths[cause.name] = entering - leaving
    total = np.maximum(sum(deaths.values()), 1e-300)
    return {name: np.where(each > 0, each / total, np.nan) for name, each in deaths.items()}
