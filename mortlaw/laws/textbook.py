"""Gompertz's and Makeham's laws as the textbooks write them: mu(x) = A + B c^x."""

import numpy as np

from mortlaw.errors import MortlawError, listing
from mortlaw.laws.composite import Composite

_GOMPERTZ, _MAKEHAM = {"gompertz.m", "gompertz.sigma"}, {"constant.rate"}


def from_textbook(law: Composite, params: dict[str, float]) -> dict[str, float]:
    """Turn A, B and c into the law's own parameters. Any other law's come back as they are."""
    names = {parameter.name for parameter in law.parameters}
    if names not in (_GOMPERTZ, _GOMPERTZ | _MAKEHAM) or not {"A", "B", "c"} & params.keys():
        return params
    letters = ["B", "c"] if names == _GOMPERTZ else ["A", "B", "c"]
    if set(params) != set(letters):
        other = " For a constant A, use 'makeham'." if "A" in set(params) - set(letters) else ""
        raise MortlawError(
            f"In the textbooks' form this law takes {listing(letters)} and nothing else, not "
            f"{listing(params)}.{other}"
        )
    a, b, c = (float(params.get(letter, 0)) for letter in ("A", "B", "c"))
    if not 1 < c < np.inf:
        raise MortlawError(
            f"c is the yearly factor in mu(x) = B c^x, so it is above 1, not {c:g}. For "
            "mu(x) = B exp(b x), give c = exp(b)."
        )
    if not 0 < b < np.log(c):
        raise MortlawError(
            f"B is the force at age 0 in mu(x) = B c^x. It must lie between 0 and ln c, "
            f"{np.log(c):.4g}, for deaths to peak after birth, and is {b:g}."
        )
    if not 0 <= a < np.inf:
        raise MortlawError(f"A is the force of mortality at every age, so 0 or more, not {a:g}.")
    sigma = 1 / np.log(c)
    own = {"constant.rate": a, "gompertz.m": -sigma * np.log(b * sigma), "gompertz.sigma": sigma}
    return {name: own[name] for name in own if name in names}
