"""The laws that a formula may name."""

import pandas as pd

from mortlaw.errors import MortlawError
from mortlaw.formula.presets import PRESETS
from mortlaw.laws import adult, carriere, lifespan, reliability
from mortlaw.laws.declaration import Law

LAWS = {law.name: law for each in (carriere, adult, lifespan, reliability) for law in each.LAWS}

#: Names for products of laws: the factors, the ages that they suit, and the source.
PRODUCTS = {
    "makeham": (("constant", "gompertz"), (20, 95), "Makeham (1860)"),
    "siler": (("decay", "constant", "gompertz"), (0, 90), "Siler (1979)"),
}

BUILT_IN = frozenset(LAWS)
_RESERVED = {*LAWS, *PRODUCTS, *PRESETS, "hazard", "weight", "log", "logit"}


def register(law: Law) -> Law:
    """Make a law of your own available in formulas.

    Registering a name again replaces your earlier law; the built-in names are taken.

    Parameters
    ----------
    law : Law

    Returns
    -------
    Law
        The same law.
    """
    if not isinstance(law, Law):
        raise MortlawError(f"register takes a mortlaw.laws.Law, not {type(law).__name__}.")
    if law.name in _RESERVED or not law.name.isidentifier():
        raise MortlawError(f"{law.name!r} is taken, or is not one word. Choose another name.")
    LAWS[law.name] = law
    return law


def catalogue() -> pd.DataFrame:
    """List the laws that a formula may name.

    Returns
    -------
    pandas.DataFrame
        Indexed by name, with `equation`, `parameters`, `options`, the suitable `ages` (a pair,
        as `fit` takes it) and `source`.
    """
    rows = {}
    for name, law in LAWS.items():
        names = ", ".join(parameter.name for parameter in law.parameters)
        rows[name] = law.equation, names, ", ".join(law.options), law.ages, law.source
    for name, (factors, ages, source) in PRODUCTS.items():
        names = ", ".join(p.name for factor in factors for p in LAWS[factor].parameters)
        rows[name] = " * ".join(factors), names, "", ages, source
    columns = ["equation", "parameters", "options", "ages", "source"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("law")
