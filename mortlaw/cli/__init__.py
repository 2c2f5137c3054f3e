"""The `mortlaw` command."""

import argparse
import io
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
from mortlaw.api.keywords import Keywords
from mortlaw.api.results import fit_of
from mortlaw.cli.arguments import parser_of_commands
from mortlaw.cli.reading import in_shell_terms, read, understood
from mortlaw.data.arrays import columns_of, describe, distinct_groups
from mortlaw.errors import MortlawError
from mortlaw.forecasting.forecast import Forecast
from mortlaw.inference.support import Support
from mortlaw.inference.tabulation import as_table
from mortlaw.plots.canvas import panels, text
from mortlaw.reporting.table import Table, harmless
from mortlaw.storage import write_atomically
from mortlaw.workflows.forecasts import forecast_cells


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
    names = Support.of(fit).table_names("year" in cells)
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
    result = ml.fit(arguments.formula, read(arguments.files, arguments)[0], **_options(arguments))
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
    cells = Keywords.of(**selection).cells(read(arguments.files, arguments)[0])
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
        usual = vars(parser_of_commands().parse_args(["compare", *words]))
        if given := [name for name, value in vars(arguments).items() if value != usual[name]]:
            flag = "the flags for reading" if arguments.controls else f"--{given[0]}"
            raise MortlawError(
                f"Saved fits are compared as they were fitted. Drop {flag.replace('_', '-')}."
            )
        results = [ml.load(word) for word in words]
    else:
        is_data = [w in ml.datasets.NAMES or (len(w) < 250 and Path(w).is_file()) for w in words]
        first = is_data.index(True) if any(is_data) else len(words) - 1
        frame = read(words[first:], arguments)[0]
        results = [ml.fit(formula, frame, **_options(arguments)) for formula in words[:first]]
    print(ml.anova(*results))
    return 0 if all(result.converged for result in results) else 3


def _read(arguments: argparse.Namespace) -> int:
    _check_outputs(arguments, arguments.table)
    frame, parts = read(arguments.files, arguments)
    if arguments.table:
        write_atomically(arguments.table, harmless(frame).to_csv(index=False).encode())
    print(*understood(frame, parts), sep="\n")
    return 0


def _laws(arguments: argparse.Namespace) -> int:
    for name, law in ml.laws.catalogue().iterrows():
        options = f"; options {law['options']}" if law["options"] else ""
        print(f"{name}: {law['parameters']}{options}; ages {law['ages'][0]}-{law['ages'][1]}")
        print(textwrap.fill(law["equation"], 100, initial_indent="    ", subsequent_indent="    "))
    return 0


_COMMANDS = {"fit": _fit, "compare": _compare, "forecast": _forecast, "read": _read, "laws": _laws}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command; return 0, 1 after an error, or 3 if a fit did not converge."""
    words = sys.argv[1:] if argv is None else argv
    arguments = parser_of_commands().parse_args(words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"mortlaw: {message}", file=sys.stderr
            )
            return _COMMANDS[arguments.command](arguments)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        return 0
    except Exception as error:  # a shell user gets a message, never a traceback
        kind = "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
        message = in_shell_terms(error, words, getattr(arguments, "controls", []))
        print(f"mortlaw: error: {kind}{message}", file=sys.stderr)
        return 1
