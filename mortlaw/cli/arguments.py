"""The commands and flags of the `mortlaw` command line, with their help."""

import argparse
import re

from mortlaw._version import __version__
from mortlaw.cli.reading import add_reading_flags
from mortlaw.data import datasets


def _parse_range(text: str) -> tuple[float | None, float | None]:
    """Return the two ends of a range such as "0-90". In "60-" or "-90", the open end is None."""
    match = re.fullmatch(r"(?P<first>\d+\.?\d*)?(?P<dash>-)?(?P<last>\d+\.?\d*)?", text)
    if not match or not (match["first"] or match["last"]):
        raise argparse.ArgumentTypeError(f"write a range such as 0-90, not {text!r}")
    first = float(match["first"]) if match["first"] else None
    last = float(match["last"]) if match["last"] else None
    return (first, last) if match["dash"] else (first, first)


def _parse_study(text: str) -> tuple[str | None, str | None]:
    """Return the two ends of a study such as "2015-04-01,2018-03-31". An omitted one is None."""
    if text.count(",") != 1 or text == ",":
        raise argparse.ArgumentTypeError(
            f"write the first and the last day, as in 2015-04-01,2018-03-31 or ,2018-03-31, "
            f"not {text!r}"
        )
    first, last = (limit.strip() or None for limit in text.split(","))
    return first, last


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the command line, which has a subparser for each command."""
    parser = argparse.ArgumentParser(prog="mortlaw", description="Mortality models in one line.")
    parser.add_argument("--version", action="version", version=f"mortlaw {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    # Each of these parent parsers includes the flags of the one before it.
    reading = argparse.ArgumentParser(add_help=False)
    add_reading_flags(reading)
    selection = argparse.ArgumentParser(add_help=False, parents=[reading])
    _add_selection_flags(selection)
    fitting = argparse.ArgumentParser(add_help=False, parents=[selection])
    _add_fitting_flags(fitting)
    _add_flags_for_lives(fitting)

    fit = commands.add_parser("fit", parents=[fitting], help="fit a model and print its summary")
    _add_fit_arguments(fit)

    compare = commands.add_parser(
        "compare", parents=[fitting], help="compare models, given from the smallest to the largest"
    )
    compare.add_argument(
        "words",
        nargs="+",
        metavar="FORMULA... FILE...",
        help="the formulas followed by the data; or the .json files of saved fits",
    )

    forecast = commands.add_parser(
        "forecast", parents=[selection], help="forecast death rates with the recommended model"
    )
    _add_forecast_arguments(forecast)

    read = commands.add_parser(
        "read", parents=[reading], help="read files, and show how each column was interpreted"
    )
    _add_files_argument(read)
    read.add_argument("--table", metavar="TIDY.csv", help="save the data as a tidy table")

    commands.add_parser("laws", help="list the laws of mortality, with their equations")
    return parser


def _add_files_argument(parser: argparse.ArgumentParser) -> None:
    """Add the positional argument that names the data."""
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help=f"data files, or one of the bundled data sets: {', '.join(datasets.NAMES)}",
    )


def _add_selection_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that select the ages and years, and say what the exposures are."""
    parser.add_argument(
        "--ages", type=_parse_range, metavar="0-90", help="the first and the last age to use"
    )
    parser.add_argument(
        "--years", type=_parse_range, metavar="1950-2000", help="the first and the last year to use"
    )
    parser.add_argument(
        "--exposure-type",
        default="central",
        choices=["central", "initial"],
        help="central for person-years (the default), initial for lives at the start of each age",
    )


def _add_fitting_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the options of a fit, which `fit` and `compare` share."""
    parser.add_argument(
        "--loss", help="the likelihood or loss function, such as poisson, negbin, relative or log"
    )
    parser.add_argument(
        "--scale",
        choices=["X2"],
        help="allow for overdispersion, which is estimated from Pearson's chi-square",
    )
    parser.add_argument(
        "--cov-type",
        default="nonrobust",
        choices=["nonrobust", "HC0", "HAC"],
        help="the standard errors: model-based (nonrobust, the default), robust to any variance "
        "(HC0), or also robust to correlation between nearby ages (HAC)",
    )
    parser.add_argument(
        "--cluster", metavar="COLUMN", help="cluster the standard errors by this column"
    )
    parser.add_argument(
        "--clip",
        type=int,
        default=0,
        metavar="N",
        help="leave out the N oldest and the N youngest cohorts",
    )
    parser.add_argument(
        "--omega", type=float, metavar="110", help="the limiting age, at which life tables end"
    )
    parser.add_argument(
        "--tail",
        choices=["kannisto", "law"],
        help="extrapolate beyond the fitted ages with Kannisto's law, or with the fitted law",
    )


def _add_flags_for_lives(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe a study of individual lives."""
    group = parser.add_argument_group("individual lives")
    group.add_argument(
        "--study",
        type=_parse_study,
        metavar="2015-04-01,2018-03-31",
        help="the first and the last day of the study; either may be omitted",
    )
    group.add_argument(
        "--issue", metavar="COLUMN", help="the dates or ages at issue, from which duration counts"
    )
    group.add_argument("--id", metavar="COLUMN", help="rows with one value in it are one life")
    group.add_argument(
        "--amount", metavar="COLUMN", help="weight each life by this amount, such as its pension"
    )


def _add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that only the command `fit` has."""
    parser.add_argument("formula", metavar="FORMULA", help="the model, such as 'gompertz ~ sex'")
    _add_files_argument(parser)
    parser.add_argument("--plot", metavar="FIT.png", help="save a plot of the fit")
    parser.add_argument(
        "--save", metavar="FIT.json", help="save the fit, for 'mortlaw compare' or ml.load"
    )
    parser.add_argument(
        "--table", metavar="TABLE.csv", help="save the life table of each fitted year and group"
    )


def _add_forecast_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that only the command `forecast` has."""
    _add_files_argument(parser)
    parser.add_argument(
        "--to",
        type=int,
        default=20,
        metavar="2050",
        help="the last year to forecast, or the number of years ahead (default: 20)",
    )
    parser.add_argument(
        "--improvement",
        type=float,
        metavar="0.015",
        help="the long-run yearly fall in the log death rate; by default it depends on age",
    )
    parser.add_argument(
        "--nsim",
        type=int,
        default=1000,
        metavar="N",
        help="the number of simulated paths (default: 1000)",
    )
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="the seed of the simulation (default: 0)"
    )
    parser.add_argument("--plot", metavar="FANS.png", help="save a fan chart for each group")
    parser.add_argument(
        "--table", metavar="RATES.csv", help="save the forecast rates with their intervals"
    )
