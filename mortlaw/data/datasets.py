"""The data sets that are bundled with mortlaw: life tables, death counts and individual lives."""

from importlib.resources import files

import pandas as pd

from mortlaw.errors import check_choice

__all__ = ["NAMES", "catalogue", "load"]

#: The source of most of the tables, as their credits name it.
_SOA = "the Society of Actuaries' collection (mort.soa.org)"

#: The description and the credit of each data set, whose file is bundled/<name>.csv.
_DESCRIPTIONS = {
    "us_1979": (
        "United States life table for 1979-81, both sexes together: qx at ages 0 to 109.",
        f"National Center for Health Statistics (1985); table 517 of {_SOA}.",
    ),
    "us_ssa": (
        "United States period tables for each year from 1900 to 2007: qx by sex at ages 0 to 119.",
        f"US Social Security Administration (2011); tables 1501 and 1502 of {_SOA}.",
    ),
    "cso_1980": (
        "The 1980 Commissioners Standard Ordinary valuation tables: qx by sex at ages 0 to 99.",
        f"Society of Actuaries (1981); tables 42 and 36 of {_SOA}.",
    ),
    "table_a_1983": (
        "The 1983 Table a for valuing individual annuities: qx by sex at ages 5 to 115.",
        f"Society of Actuaries (1981); tables 830 and 829 of {_SOA}.",
    ),
    "denmark": (
        "Denmark, 1974 to 2012: deaths and person-years by year and sex at ages 0 to 98 and 99+.",
        "Statistics Denmark, as tabulated in M.dk of the R package Epi.",
    ),
    "channing": (
        "Individual lives: 461 residents of the Channing House retirement centre, 1964 to 1975, "
        "with sex, ages in years at entry and exit, and who died. One more resident, whose "
        "exit is before entry, is left out. Four residents have no exposure.",
        "Hyde (1980), as in the R package boot.",
    ),
    "taiwan_parameters": (
        "Chang's estimates of weibull + invweibull + gompertz for Taiwan, by sex in eight years "
        "from 1926 to 1990, as printed: each component's weight, m and sigma, and its partial "
        "life expectancies from ages 0, 18 and 65 to 110.",
        "Chang (1998), Tables 2 to 7.",
    ),
    "taiwan": (
        "Model values, not observations: qx for Taiwan by sex at ages 0 to 100 in eight years "
        "from 1926 to 1990, rebuilt from taiwan_parameters with the weights rescaled to sum to 1.",
        "Computed from Chang (1998), Tables 2 to 7.",
    ),
    "taiwan_smokers": (
        "Taiwan's 2012 life insurance tables: qx by sex and smoker (no, yes) at ages 18 to 110.",
        f"Financial Supervisory Commission, Taiwan (2012); tables 1878 to 1881 of {_SOA}.",
    ),
    "standard_populations": (
        "Weights by age group for standardise: esp2013, the European Standard Population of 2013, "
        "per 100,000; and who2000, the WHO World Standard for 2000-2025, in per cent as printed, "
        "which sum to 100.035.",
        "Eurostat (2013); Ahmad and others (2001), for the World Health Organization.",
    ),
}

#: The names that `load` takes.
NAMES = tuple(_DESCRIPTIONS)


def load(name: str) -> pd.DataFrame:
    """Return a new copy of a bundled data set.

    Parameters
    ----------
    name : str
        The name of the data set, such as "denmark" or "us_ssa". `NAMES` lists the names, and
        `catalogue` describes the data sets.

    Returns
    -------
    DataFrame
        The data. Its `attrs` has the entries "description" and "credit".

    Raises
    ------
    MortlawError
        If there is no data set with this name.

    Examples
    --------
    >>> import mortlaw as ml
    >>> table = ml.datasets.load("cso_1980")
    >>> table.query("sex == 'male' and age == 40")["qx"].item()
    0.00302
    >>> list(ml.datasets.load("denmark").columns)
    ['year', 'sex', 'age', 'width', 'deaths', 'exposure']
    """
    check_choice("data set", name, NAMES)
    with (files("mortlaw.data") / "bundled" / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    frame.attrs["description"], frame.attrs["credit"] = _DESCRIPTIONS[name]
    return frame


def catalogue() -> pd.DataFrame:
    """List the bundled data sets, with their descriptions and sources.

    Returns
    -------
    DataFrame
        One row for each data set, with the columns `name`, `description` and `credit`.

    Examples
    --------
    >>> import mortlaw as ml
    >>> data_sets = ml.datasets.catalogue().set_index("name")
    >>> data_sets.loc["us_1979", "description"]
    'United States life table for 1979-81, both sexes together: qx at ages 0 to 109.'
    """
    rows = [(name, description, credit) for name, (description, credit) in _DESCRIPTIONS.items()]
    return pd.DataFrame(rows, columns=["name", "description", "credit"])
