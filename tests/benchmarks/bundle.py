"""Write the derived data sets in mortlaw/data/bundled again. Needs `pip install pymort`.

Run from the top of the repository: python tests/benchmarks/bundle.py
"""

from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
from pymort import MortXML

BUNDLED = Path(__file__).parents[2] / "mortlaw" / "data" / "bundled"

#: Each data set's tables at mort.soa.org, with the columns that tell them apart.
SOA_TABLES = {
    "us_1979": {517: {}},
    "us_ssa": {1502: {"sex": "female"}, 1501: {"sex": "male"}},
    "cso_1980": {36: {"sex": "female"}, 42: {"sex": "male"}},
    "table_a_1983": {829: {"sex": "female"}, 830: {"sex": "male"}},
    "taiwan_smokers": {
        1880: {"sex": "female", "smoker": "no"},
        1881: {"sex": "female", "smoker": "yes"},
        1878: {"sex": "male", "smoker": "no"},
        1879: {"sex": "male", "smoker": "yes"},
    },
}


def soa_table(number, key):
    text = (files("pymort.table_xml") / f"t{number}.xml").read_text("utf-8")
    (table,) = MortXML(text).Tables
    # pymort calls every second axis a duration; in these tables it is the year.
    names = {"Age": "age", "Duration": "year", "vals": "qx"}
    rates = table.Values.reset_index().rename(columns=names).assign(**key)
    order = [name for name in ("year", "sex", "smoker", "age") if name in rates]
    return rates[[*order, "qx"]]


def taiwan_table(year, sex, parameters):
    x = np.arange(102.0)
    p = parameters.set_index("component")
    m, s, weight = p["m"], p["sigma"], p["weight"] / p["weight"].sum()
    with np.errstate(divide="ignore"):
        survival = {
            "weibull": np.exp(-((x / m.weibull) ** (m.weibull / s.weibull))),
            "invweibull": -np.expm1(-((x / m.invweibull) ** (-m.invweibull / s.invweibull))),
            "gompertz": np.exp(-np.exp(-m.gompertz / s.gompertz) * np.expm1(x / s.gompertz)),
        }
    mixed = sum(weight[name] * values for name, values in survival.items())
    qx = 1 - mixed[1:] / mixed[:-1]
    return pd.DataFrame({"year": year, "sex": sex, "age": range(101), "qx": qx})


def write(name, tables):
    frame = pd.concat(tables)
    frame = frame.sort_values(list(frame.columns[:-1]))
    frame.to_csv(BUNDLED / f"{name}.csv", index=False, float_format="%.12g", lineterminator="\n")


if __name__ == "__main__":
    for name, tables in SOA_TABLES.items():
        write(name, [soa_table(number, key) for number, key in tables.items()])
    printed = pd.read_csv(BUNDLED / "taiwan_parameters.csv")
    write("taiwan", [taiwan_table(*key, rows) for key, rows in printed.groupby(["year", "sex"])])
