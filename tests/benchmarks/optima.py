"""How often a fit with no starting values reaches the best known optimum.

python tests/benchmarks/optima.py        (needs pymort)
"""

import time
import warnings

import population_tables
from population_tables import BEST, MIXTURE

import mortlaw as ml


def in_order(params):
    """Check the modal ages from their formulas, apart from the library's own check."""
    (m1, s1), (m2, s2) = (params[[f"{law}.m", f"{law}.sigma"]] for law in ("weibull", "invweibull"))
    modes = m1 * max(1 - s1 / m1, 0) ** (s1 / m1), m2 * (m2 / (m2 + s2)) ** (s2 / m2)
    return modes[0] <= modes[1] <= params["gompertz.m"]


def main():
    tables = population_tables.load()
    warnings.simplefilter("error")
    columns = {MIXTURE: "mixture", "heligman_pollard(F=[10, 100])": "heligman_pollard"}
    for formula, column in columns.items():
        start = time.perf_counter()
        fits = {number: ml.fit(formula, table) for number, table in tables.items()}
        each = (time.perf_counter() - start) / len(fits)
        missed = [
            number
            for number, fit in fits.items()
            if fit.objective > 1.01 * BEST.loc[number, column]
            or (formula == MIXTURE and not in_order(fit.params))
        ]
        print(
            f"{formula}: {len(fits) - len(missed)} of {len(fits)} within 1% of the best known loss, "
            f"{1000 * each:.0f} ms each; missed {missed}"
        )


if __name__ == "__main__":
    main()
