"""Convert Gompertz's and Makeham's laws from their textbook form, mu(x) = A + B c^x."""

import numpy as np

from mortlaw.errors import MortlawError, listing
from mortlaw.laws.composite import Composite

#: The parameters by which each of the two laws is recognised.
_GOMPERTZ = {"gompertz.m", "gompertz.sigma"}
_MAKEHAM = _GOMPERTZ | {"constant.rate"}


def from_textbook(law: Composite, params: dict[str, float]) -> dict[str, float]:
    """Return the law's own parameters for A, B and c, or else `params` unchanged.

    The constant rate is A, sigma = 1 / ln c, and m = -sigma ln(B sigma).
    """
    names = {parameter.name for parameter in law.parameters}
    if names not in (_GOMPERTZ, _MAKEHAM) or not {"A", "B", "c"} & params.keys():
        return params
    letters = ["B", "c"] if names == _GOMPERTZ else ["A", "B", "c"]
    if set(params) != set(letters):
        hint = " For a constant A, use 'makeham'." if "A" in set(params) - set(letters) else ""
        raise MortlawError(
            f"In its textbook form this law takes {listing(letters)} and nothing else, not "
            f"{listing(params)}.{hint}"
        )
    a, b, c = (float(params.get(letter, 0)) for letter in ("A", "B", "c"))
    if not 1 < c < np.inf:
        raise MortlawError(
            f"c is the yearly factor in mu(x) = B c^x, so it must be above 1, not {c:g}. For "
            "mu(x) = B exp(b x), give c = exp(b)."
        )
    if not 0 < b < np.log(c):
        raise MortlawError(
            f"B is the force at age 0 in mu(x) = B c^x. It must lie between 0 and ln c, "
            f"{np.log(c):.4g}, for deaths to peak after birth, but it is {b:g}."
        )
    if not 0 <= a < np.inf:
        raise MortlawError(
            f"A is the force of mortality at every age, so it must be 0 or more, not {a:g}."
        )
    sigma = 1 / np.log(c)
    converted = {
        "constant.rate": a,
        "gompertz.m": -sigma * np.log(b * sigma),
        "gompertz.sigma": sigma,
    }
    return {name: converted[name] for name in converted if name in names}
