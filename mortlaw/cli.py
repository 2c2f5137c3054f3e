"""The `mortlaw` command."""

import argparse
import io
import re
import sys
import textwrap
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mortlaw as ml
from mortlaw._typing import Array, Axes
from mortlaw.data.aliases import our_label, our_name
from mortlaw.data.arrays import columns_of, describe, distinct_groups, plain
from mortlaw.errors import DataError, MortlawError, listing, suggestion
from mortlaw.forecasting.forecast import Forecast
from mortlaw.inference.grouping import as_table
from mortlaw.inference.scope import Scope
from mortlaw.keywords import Keywords
from mortlaw.plots.canvas import panels, text
from mortlaw.reporting.table import Table, harmless
from mortlaw.results import fit_of
from mortlaw.storage import write_atomically
from mortlaw.workflows.forecasts import forecast_cells

_FLAGS = {
    "data.query": "--where NAME=VALUE",
    "columns=": "--columns YOURS=qx",
    "table=": "--source-table",
    "ages=": "--ages 0-90",
    "years=": "--years 1950-2000",
    "exposure_type=": "--exposure-type",
} | {
    f"{name}=": f"--{name}"
    for name in (
        "improvement",
        "per",
        "sheet",
        "encoding",
        "decimal",
        "loss",
        "clip",
        "omega",
        "tail",
    )
}


def _span(text: str) -> tuple[float | None, float | None]:
    if not (found := re.fullmatch(r"(\d+\.?\d*)?(-)?(\d+\.?\d*)?", text)) or not (
        found[1] or found[3]
    ):
        raise argparse.ArgumentTypeError(f"write a range such as 0-90, not {text!r}")
    first, last = (None if end is None else float(end) for end in (found[1], found[3]))
    return first, last if found[2] else first


def _assignment(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="mortlaw", description="Mortality models in one line.")
    parser.add_argument("--version", action="version", version=f"mortlaw {ml.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    data = argparse.ArgumentParser(add_help=False)
    add = data.add_argument
    add("--ages", type=_span, metavar="0-90", help="first and last age")
    add("--years", type=_span, metavar="1950-2000", help="first and last year")
    repeated: dict[str, Any] = {"type": _assignment, "action": "append", "default": []}
    add("--where", **repeated, metavar="sex=male", help="keep these rows; commas list values")
    add("--exposure-type", default="central", choices=["central", "initial"])
    add = data.add_argument_group("reading files").add_argument
    add("--columns", **repeated, metavar="YOURS=qx", help="name a column")
    add("--per", type=float, metavar="1000", help="the lives that rates refer to")
    add("--sheet", help="a workbook's sheet")
    add("--source-table", metavar="N", help="one of several tables in a file")
    add("--encoding", help="a text file's encoding")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")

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
    commands.add_parser("laws", help="list the laws")
    return parser


def _read(files: Sequence[str], arguments: argparse.Namespace) -> pd.DataFrame:
    if len(files) == 1 and not Path(files[0]).is_file() and re.fullmatch(r"\w+", files[0]):
        if files[0] not in ml.datasets.NAMES:
            raise DataError(
                f"{files[0]!r} is no file and no bundled data set. "
                f"{suggestion(files[0], ml.datasets.NAMES)}"
            )
        frame = ml.datasets.load(files[0])
    else:
        table = arguments.source_table
        names = "per", "sheet", "encoding", "decimal"
        options = {name: getattr(arguments, name) for name in names}
        table = int(table) if table and table.isdigit() else table
        frame = ml.read(*files, columns=dict(arguments.columns) or None, table=table, **options)
    for name, wanted in arguments.where:
        if (name := our_name(name, frame.columns)) not in frame:
            raise DataError(f"--where names no column: {name!r}. {suggestion(name, frame.columns)}")
        values = frame[name].map(lambda value: str(plain(value))).astype(str)
        labels = [wanted, *(each.strip() for each in wanted.split(","))]
        keep = values.isin([our_label(name, label, values.unique()) for label in labels])
        if not keep.any():
            raise DataError(
                f"No row has {name}={wanted}; the data have {listing(values.unique())}."
            )
        frame = frame[keep]
    return frame


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    names = ("ages", "years", "loss", "scale", "cov_type", "clip", "exposure_type", "omega", "tail")
    options = {name: getattr(arguments, name) for name in names}
    if arguments.cluster:
        if arguments.cov_type != "nonrobust":
            raise MortlawError("--cluster and --cov-type each choose the errors. Give one.")
        options |= {"cov_type": "cluster", "cov_kwds": {"groups": arguments.cluster}}
    return options


def _life_tables(result: ml.MortalityResults) -> pd.DataFrame:
    fit = fit_of(result)
    cells = as_table(fit)[0]
    names = Scope.of(fit).table_names("year" in cells)
    groups = distinct_groups(cells.columns, names, len(cells))
    frames = [result.life_table(**group).to_frame().assign(**group) for group in groups]
    whole = pd.concat(frames, ignore_index=True)
    return whole[[*names, *(name for name in whole if name not in names)]]


def _figure(draw: Callable[[], Axes | Array], path: str) -> bytes:
    import matplotlib

    matplotlib.use("Agg")
    image = io.BytesIO()
    np.array(draw()).flat[0].figure.savefig(image, format=Path(path).suffix[1:] or "png", dpi=130)
    return image.getvalue()


def _check_outputs(arguments: argparse.Namespace, *named: str | None) -> None:
    outputs = [Path(path).resolve() for path in named if path]
    for path in outputs:
        if outputs.count(path) > 1 or path in [Path(file).resolve() for file in arguments.files]:
            raise MortlawError(
                f"{path.name} would overwrite the data or another output. Choose another name."
            )
        if not path.parent.is_dir() or path.is_dir():
            raise MortlawError(f"Cannot write {path}. Name a file in a folder that exists.")


def _fit(arguments: argparse.Namespace) -> int:
    _check_outputs(arguments, arguments.plot, arguments.save, arguments.table)
    result = ml.fit(arguments.formula, _read(arguments.files, arguments), **_options(arguments))
    # Everything is made before anything is written, so that an error leaves the disk as it was.
    contents = {}
    if arguments.table:
        contents[arguments.table] = harmless(_life_tables(result)).to_csv(index=False).encode()
    if arguments.plot:
        contents[arguments.plot] = _figure(result.plot, arguments.plot)
    for name, content in contents.items():
        write_atomically(name, content)
    if arguments.save:
        result.save(arguments.save)
    print(result.summary())
    return 0 if result.converged else 3


def _forecast(arguments: argparse.Namespace) -> int:
    _check_outputs(arguments, arguments.plot, arguments.table)
    selection = {name: getattr(arguments, name) for name in ("ages", "years", "exposure_type")}
    cells = Keywords.of(**selection).cells(_read(arguments.files, arguments))
    ahead = forecast_cells(
        cells, arguments.to, arguments.nsim, arguments.seed, arguments.improvement
    )
    rates = ahead.summary_frame("mx")
    names = list(rates.columns[: rates.columns.get_loc("year")])
    groups = distinct_groups(columns_of(rates), names, len(rates))

    def fans() -> Array:
        axes = panels(None, len(groups[:9]))
        for group, ax in zip(groups, axes, strict=False):
            ahead.plot(ax=ax, **group).set_title(text(describe(group) or "ml.forecast"))
        return axes

    contents = {}
    if arguments.table:
        contents[arguments.table] = harmless(rates).to_csv(index=False).encode()
    if arguments.plot:
        contents[arguments.plot] = _figure(fans, arguments.plot)
    for name, content in contents.items():
        write_atomically(name, content)
    print(ahead, "", _outlook(ahead), sep="\n")
    return 0


def _outlook(ahead: Forecast) -> str:
    """Return life expectancy at the first age and at 65, or else the rates, in a few years."""
    try:
        title, frame = "Life expectancy", ahead.summary_frame("ex")
    except MortlawError:  # the ages end too young
        title, frame = "Central death rates", ahead.summary_frame("mx")
    years = {ahead.years[0], ahead.years[-1], *(year for year in ahead.years if not year % 10)}
    shown = frame[frame["year"].isin(years) & frame["age"].isin([frame["age"].min(), 65])]
    return f"{title}, with 95% intervals\n{Table.of(shown.set_index(shown.columns[0]), [])!r}"


def _compare(arguments: argparse.Namespace) -> int:
    words = arguments.words
    if all(word.endswith(".json") for word in words):
        usual = vars(_parser().parse_args(["compare", *words]))
        if given := [name for name, value in vars(arguments).items() if value != usual[name]]:
            flag = given[0].replace("_", "-")
            raise MortlawError(f"Saved fits are compared as they were fitted. Drop --{flag}.")
        results = [ml.load(word) for word in words]
    else:
        is_data = [w in ml.datasets.NAMES or (len(w) < 250 and Path(w).is_file()) for w in words]
        first = is_data.index(True) if any(is_data) else len(words) - 1
        frame = _read(words[first:], arguments)
        results = [ml.fit(formula, frame, **_options(arguments)) for formula in words[:first]]
    print(ml.anova(*results))
    return 0 if all(result.converged for result in results) else 3


def _laws(arguments: argparse.Namespace) -> int:
    for name, law in ml.laws.catalogue().iterrows():
        options = f"; options {law['options']}" if law["options"] else ""
        print(f"{name}: {law['parameters']}{options}; ages {law['ages'][0]}-{law['ages'][1]}")
        print(textwrap.fill(law["equation"], 100, initial_indent="    ", subsequent_indent="    "))
    return 0


def _as_flags(message: str) -> str:
    """Translate the Python keywords that a message offers as its remedy."""
    named = [key for key in _FLAGS if re.search(rf"(?<![\w-]){re.escape(key)}", message)]
    pairs = ", ".join(f"{key} is {_FLAGS[key]}" for key in named)
    return f"\nIn the shell, {pairs}." if named else ""


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command; return 0, 1 after an error, or 3 if a fit did not converge."""
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"mortlaw: {message}", file=sys.stderr
            )
            commands = {"fit": _fit, "compare": _compare, "forecast": _forecast, "laws": _laws}
            return commands[arguments.command](arguments)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        return 0
    except Exception as error:  # a shell user gets a message, never a traceback
        kind = "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
        print(f"mortlaw: error: {kind}{error}{_as_flags(str(error))}", file=sys.stderr)
        return 1
