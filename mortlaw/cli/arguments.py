"""The command line's grammar."""

import argparse
import re

import mortlaw as ml
from mortlaw.cli.reading import add_reading_flags


def _span(text: str) -> tuple[float | None, float | None]:
    if not (found := re.fullmatch(r"(\d+\.?\d*)?(-)?(\d+\.?\d*)?", text)) or not (
        found[1] or found[3]
    ):
        raise argparse.ArgumentTypeError(f"write a range such as 0-90, not {text!r}")
    first, last = (None if end is None else float(end) for end in (found[1], found[3]))
    return first, last if found[2] else first


def parser_of_commands() -> argparse.ArgumentParser:
    """Return the parser of the whole command line."""
    parser = argparse.ArgumentParser(prog="mortlaw", description="Mortality models in one line.")
    parser.add_argument("--version", action="version", version=f"mortlaw {ml.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    files = argparse.ArgumentParser(add_help=False)
    add_reading_flags(files)
    data = argparse.ArgumentParser(add_help=False, parents=[files])
    add = data.add_argument
    add("--ages", type=_span, metavar="0-90", help="first and last age")
    add("--years", type=_span, metavar="1950-2000", help="first and last year")
    add("--exposure-type", default="central", choices=["central", "initial"])

    shared = argparse.ArgumentParser(add_help=False, parents=[data])
    add = shared.add_argument
    add("--loss", help="such as poisson, negbin, relative or log")
    add("--scale", choices=["X2"], help="allow for overdispersion")
    kinds = ["nonrobust", "HC0", "HAC"]
    add("--cov-type", default="nonrobust", choices=kinds, help="kind of standard errors")
    add("--cluster", metavar="COLUMN", help="cluster the standard errors by this column")
    clipping = "leave out the N oldest and youngest cohorts"
    add("--clip", type=int, default=0, metavar="N", help=clipping)
    add("--omega", type=float, metavar="110", help="the limiting age")
    add("--tail", choices=["kannisto", "law"], help="how a law goes on past the fitted ages")

    fit = commands.add_parser("fit", parents=[shared], help="fit a model and print its summary")
    fit.add_argument("formula", metavar="FORMULA")
    sources = f"files, or one of: {', '.join(ml.datasets.NAMES)}"
    fit.add_argument("files", nargs="+", metavar="FILE", help=sources)
    fit.add_argument("--plot", metavar="FIT.png", help="save the plot")
    fit.add_argument("--save", metavar="FIT.json", help="save the fit")
    fit.add_argument(
        "--table", metavar="TABLE.csv", help="save the life table of each fitted year and group"
    )

    compare = commands.add_parser(
        "compare", parents=[shared], help="compare models, smallest first"
    )
    compare.add_argument(
        "words",
        nargs="+",
        metavar="FORMULA... FILE...",
        help="formulas and then data, or saved fits",
    )
    ahead = commands.add_parser("forecast", parents=[data], help="run the recommended forecast")
    ahead.add_argument("files", nargs="+", metavar="FILE", help=sources)
    add = ahead.add_argument
    add(
        "--to",
        type=int,
        default=20,
        metavar="2050",
        help="the last year, or a horizon; by default 20",
    )
    add("--improvement", type=float, metavar="0.015", help="the long-run yearly improvement")
    add("--nsim", type=int, default=1000, metavar="N", help="the number of paths")
    add("--seed", type=int, default=0, metavar="N")
    add("--plot", metavar="FANS.png", help="save a fan chart for each group")
    add("--table", metavar="RATES.csv", help="save the forecast rates with their intervals")
    show = commands.add_parser("read", parents=[files], help="show how files are understood")
    show.add_argument("files", nargs="+", metavar="FILE", help=sources)
    show.add_argument("--table", metavar="TIDY.csv", help="save the tidy table")
    commands.add_parser("laws", help="list the laws")
    return parser
