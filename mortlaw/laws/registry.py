"""The table of laws that a formula may name: the built-in laws, and any that users register."""

from typing import NamedTuple

import pandas as pd

from mortlaw.errors import MortlawError
from mortlaw.formula.presets import PRESETS
from mortlaw.laws import adult, carriere, lifespan, reliability
from mortlaw.laws.declaration import Law


class NamedProduct(NamedTuple):
    """A product of laws that has its own name, with the ages that it suits and its source."""

    factors: tuple[str, ...]
    ages: tuple[int, int]
    source: str


#: Every law by name. `register` adds to it.
LAWS = {law.name: law for law in (*carriere.LAWS, *adult.LAWS, *lifespan.LAWS, *reliability.LAWS)}

#: The names that a formula may use in place of a product of laws.
PRODUCTS = {
    "makeham": NamedProduct(("constant", "gompertz"), (20, 95), "Makeham (1860)"),
    "siler": NamedProduct(("decay", "constant", "gompertz"), (0, 90), "Siler (1979)"),
}

#: The names of the laws that come with mortlaw.
BUILT_IN = frozenset(LAWS)
#: The names that already have a meaning in a formula.
_RESERVED = {*LAWS, *PRODUCTS, *PRESETS, "hazard", "weight", "log", "logit"}


def register(law: Law) -> Law:
    """Make a law of your own available in formulas.

    Registering a name again replaces your earlier law. The built-in laws cannot be replaced.

    Parameters
    ----------
    law : Law
        The declaration. Formulas refer to it by `law.name`.

    Returns
    -------
    Law
        The law that was passed.

    Examples
    --------
    >>> import mortlaw as ml
    >>> from mortlaw.laws import Law, Parameter
    >>> power = Law(
    ...     "power",
    ...     "mu(x) = a (x/70)^b",
    ...     [Parameter("a", "force at age 70", (0.005, 0.1)), Parameter("b", "power", (3, 9))],
    ...     hazard=lambda x, a, b: a * (x / 70) ** b,
    ... )
    >>> power = ml.laws.register(power)
    >>> fit = ml.fit("power", ml.datasets.load("us_1979"), ages=(50, 90))
    >>> list(fit.params.index)
    ['power.a', 'power.b']

    The law stays available until Python exits, or until it is removed from the registry.

    >>> removed = ml.laws.registry.LAWS.pop("power", None)
    """
    if not isinstance(law, Law):
        raise MortlawError(f"register takes a mortlaw.laws.Law, not {type(law).__name__}.")
    if law.name in _RESERVED:
        raise MortlawError(
            f"The name {law.name!r} is taken by a built-in law or keyword. Choose another name."
        )
    if not law.name.isidentifier():
        raise MortlawError(
            f"The name {law.name!r} is not one word, so a formula cannot refer to it. Use letters, "
            "digits and underscores, and start with a letter."
        )
    LAWS[law.name] = law
    return law


def catalogue() -> pd.DataFrame:
    """List the laws that a formula may name.

    Returns
    -------
    pandas.DataFrame
        A row for each law, indexed by name. The columns are its `equation`, `parameters` and
        `options`, the `ages` that it suits (a pair, as `fit` takes it), and its `source`.

    Examples
    --------
    >>> import mortlaw as ml
    >>> laws = ml.laws.catalogue()
    >>> laws.loc["kannisto", "equation"]
    'mu(x) = a exp(b x) / (1 + a exp(b x))'
    >>> laws.loc["kannisto", "ages"]
    (70, 110)
    """
    rows = {}
    for name, law in LAWS.items():
        parameters = ", ".join(parameter.name for parameter in law.parameters)
        rows[name] = law.equation, parameters, ", ".join(law.options), law.ages, law.source
    for name, product in PRODUCTS.items():
        parameters = ", ".join(p.name for each in product.factors for p in LAWS[each].parameters)
        rows[name] = " * ".join(product.factors), parameters, "", product.ages, product.source
    columns = ["equation", "parameters", "options", "ages", "source"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("law")
