"""The 207 population tables of the Society of Actuaries that have a best known loss."""

from importlib.resources import files
from pathlib import Path

import pandas as pd

import mortlaw as ml

MIXTURE = "weibull + invweibull + gompertz"
BEST = pd.read_csv(
    Path(__file__).parents[1] / "reference" / "best_losses.csv", index_col="soa_table"
)


def load():
    """Return ages 0 to 90 of each table, by its number; `pymort` holds the files."""
    folder = files("pymort") / "table_xml"
    frames = {number: ml.read(folder / f"t{number}.xml") for number in BEST.index}
    return {number: frame.query("age <= 90")[["age", "qx"]] for number, frame in frames.items()}
