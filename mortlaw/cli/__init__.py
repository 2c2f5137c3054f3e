"""The `mortlaw` command: one function for each subcommand, and `main`, which reports errors.

`arguments.py` defines the flags, and `reading.py` reads the files that a command names.
"""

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
from mortlaw.api.results import fit_from_result
from mortlaw.cli.arguments import build_parser
from mortlaw.cli.reading import describe_reading, read_data, shell_message
from mortlaw.data.arrays import distinct_groups, format_key, frame_to_columns
from mortlaw.errors import MortlawError
from mortlaw.forecasting.forecast import Forecast
from mortlaw.inference.support import Support
from mortlaw.inference.tabulation import as_table
from mortlaw.plots.canvas import panels, text
from mortlaw.reporting.table import Table, spreadsheet_safe
from mortlaw.storage import write_atomically
from mortlaw.workflows.forecasts import forecast_cells

#: The exit status after an error.
_EXIT_ERROR = 1
#: The exit status if the command finished, but a fit did not converge.
_EXIT_NOT_CONVERGED = 3
#: The exit status after Ctrl-C, by the shell's convention.
_EXIT_INTERRUPTED = 130
#: The most groups that `forecast --plot` draws.
_MAX_PANELS = 9
#: A longer word is not looked up as a file, since the operating system may refuse such a name.
_MAX_FILE_NAME_LENGTH = 249


def _fit_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `mortlaw.fit` that the flags ask for."""
    names = ("ages", "years", "loss", "scale", "cov_type", "clip", "exposure_type", "omega", "tail")
    names_for_lives = ("study", "issue", "id", "amount")
    keywords = {name: getattr(arguments, name) for name in (*names, *names_for_lives)}
    if arguments.cluster:
        if arguments.cov_type != "nonrobust":
            raise MortlawError(
                "--cluster and --cov-type both choose the kind of standard errors. Give only one."
            )
        keywords |= {"cov_type": "cluster", "cov_kwds": {"groups": arguments.cluster}}
    return keywords


def _life_tables(result: ml.MortalityResults) -> pd.DataFrame:
    """Return the life tables of every fitted year and group, in one frame."""
    fit = fit_from_result(result)
    cells = as_table(fit)[0]
    keys = Support.from_fit(fit).table_names("year" in cells)
    groups = distinct_groups(cells.columns, keys, len(cells))
    frames = [result.life_table(**group).to_frame().assign(**group) for group in groups]
    tables = pd.concat(frames, ignore_index=True)
    return tables[[*keys, *(name for name in tables if name not in keys)]]


def _csv_bytes(frame: pd.DataFrame) -> bytes:
    """Return a frame as CSV, in which no cell can run as a formula in a spreadsheet."""
    return spreadsheet_safe(frame).to_csv(index=False).encode()


def _image_bytes(draw: Callable[[], Axes | Array], path: str) -> bytes:
    """Return the figure that `draw` makes, in the format that the suffix of `path` names."""
    import matplotlib

    matplotlib.use("Agg")
    figure = np.array(draw()).flat[0].figure
    image = io.BytesIO()
    figure.savefig(image, format=Path(path).suffix[1:] or "png", dpi=130)
    return image.getvalue()


def _check_outputs(inputs: Sequence[str], *outputs: str | None) -> None:
    """Raise a `MortlawError` if an output cannot be written, or would overwrite another file."""
    input_paths = [Path(name).resolve() for name in inputs]
    output_paths = [Path(name).resolve() for name in outputs if name]
    for path in output_paths:
        if output_paths.count(path) > 1 or path in input_paths:
            raise MortlawError(
                f"{path.name} would overwrite the data or another output. Choose another name."
            )
        if not path.parent.is_dir() or path.is_dir():
            raise MortlawError(f"Cannot write {path}. Name a file in a folder that exists.")


def _run_fit(arguments: argparse.Namespace) -> int:
    """Run `mortlaw fit`, and return its exit status."""
    _check_outputs(arguments.files, arguments.plot, arguments.save, arguments.table)
    frame, _ = read_data(arguments.files, arguments)
    result = ml.fit(arguments.formula, frame, **_fit_keywords(arguments))
    # Every output is made before any is written, so that an error leaves the disk unchanged.
    contents = {}
    if arguments.table:
        contents[arguments.table] = _csv_bytes(_life_tables(result))
    if arguments.plot:
        contents[arguments.plot] = _image_bytes(result.plot, arguments.plot)
    for name, content in contents.items():
        write_atomically(name, content)
    if arguments.save:
        result.save(arguments.save)
    print(result.summary())
    return 0 if result.converged else _EXIT_NOT_CONVERGED


def _run_forecast(arguments: argparse.Namespace) -> int:
    """Run `mortlaw forecast`, and return its exit status."""
    _check_outputs(arguments.files, arguments.plot, arguments.table)
    keywords = Keywords.from_keywords(
        ages=arguments.ages, years=arguments.years, exposure_type=arguments.exposure_type
    )
    frame, _ = read_data(arguments.files, arguments)
    forecast = forecast_cells(
        keywords.cells(frame), arguments.to, arguments.nsim, arguments.seed, arguments.improvement
    )
    rates = forecast.summary_frame("mx")
    contents = {}
    if arguments.table:
        contents[arguments.table] = _csv_bytes(rates)
    if arguments.plot:
        contents[arguments.plot] = _image_bytes(lambda: _draw_fans(forecast, rates), arguments.plot)
    for name, content in contents.items():
        write_atomically(name, content)
    print(forecast, "", _forecast_digest(forecast), sep="\n")
    return 0


def _draw_fans(forecast: Forecast, rates: pd.DataFrame) -> Array:
    """Draw a fan chart for each group in the forecast's summary frame, and return the axes."""
    keys = list(rates.columns[: rates.columns.get_loc("year")])
    groups = distinct_groups(frame_to_columns(rates), keys, len(rates))[:_MAX_PANELS]
    axes = panels(None, len(groups))
    for group, ax in zip(groups, axes, strict=False):
        forecast.plot(ax=ax, **group).set_title(text(format_key(group) or "ml.forecast"))
    return axes


def _forecast_digest(forecast: Forecast) -> str:
    """Return a short table of life expectancy at the first age and at 65, about every ten years.

    If the ages end too young to give a life expectancy, the table shows death rates.
    """
    try:
        title, frame = "Life expectancy", forecast.summary_frame("ex")
    except MortlawError:
        title, frame = "Central death rates", forecast.summary_frame("mx")
    decades = [year for year in forecast.years if year % 10 == 0]
    years = [forecast.years[0], *decades, forecast.years[-1]]
    shown = frame[frame["year"].isin(years) & frame["age"].isin([frame["age"].min(), 65])]
    table = Table.of(shown.set_index(shown.columns[0]), [])
    return f"{title}, with 95% intervals\n{table!r}"


def _run_compare(arguments: argparse.Namespace) -> int:
    """Run `mortlaw compare`, on saved fits or on formulas and data, and return its exit status."""
    words = arguments.words
    if all(word.endswith(".json") for word in words):
        _refuse_flags_for_saved_fits(arguments)
        results = [ml.load(word) for word in words]
    else:
        # If no word names data, take the last one as a file, so that the error says it is missing.
        data_positions = [index for index, word in enumerate(words) if _names_data(word)]
        first_file = min(data_positions, default=len(words) - 1)
        frame, _ = read_data(words[first_file:], arguments)
        keywords = _fit_keywords(arguments)
        results = [ml.fit(formula, frame, **keywords) for formula in words[:first_file]]
    print(ml.anova(*results))
    return 0 if all(result.converged for result in results) else _EXIT_NOT_CONVERGED


def _names_data(word: str) -> bool:
    """Return whether a word is the name of a bundled data set or of an existing file."""
    if word in ml.datasets.NAMES:
        return True
    return len(word) <= _MAX_FILE_NAME_LENGTH and Path(word).is_file()


def _refuse_flags_for_saved_fits(arguments: argparse.Namespace) -> None:
    """Raise a `MortlawError` if any flag of `mortlaw compare` is not at its default."""
    defaults = vars(build_parser().parse_args(["compare", *arguments.words]))
    changed = [name for name, value in vars(arguments).items() if value != defaults[name]]
    if changed:
        flag = "the flags for reading" if arguments.controls else f"--{changed[0]}"
        raise MortlawError(
            "Saved fits are compared without being refitted, so no flag applies to them. "
            f"Drop {flag.replace('_', '-')}."
        )


def _run_read(arguments: argparse.Namespace) -> int:
    """Run `mortlaw read`, and return its exit status."""
    _check_outputs(arguments.files, arguments.table)
    frame, parts = read_data(arguments.files, arguments)
    if arguments.table:
        write_atomically(arguments.table, _csv_bytes(frame))
    print(*describe_reading(frame, parts), sep="\n")
    return 0


def _run_laws(arguments: argparse.Namespace) -> int:
    """Run `mortlaw laws`, and return its exit status."""
    for name, law in ml.laws.catalogue().iterrows():
        options = f"; options {law['options']}" if law["options"] else ""
        print(f"{name}: {law['parameters']}{options}; ages {law['ages'][0]}-{law['ages'][1]}")
        print(textwrap.fill(law["equation"], 100, initial_indent="    ", subsequent_indent="    "))
    return 0


_COMMANDS = {
    "fit": _run_fit,
    "compare": _run_compare,
    "forecast": _run_forecast,
    "read": _run_read,
    "laws": _run_laws,
}


def _print_warning(message: Warning | str, *details: object, **keywords: object) -> None:
    """Print a warning's message, without the file and the line that Python would add."""
    print(f"mortlaw: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the words `argv`, which are by default those of the process.

    Returns
    -------
    int
        The exit status: 0 on success, 1 after an error, 3 if a fit did not converge, and 130 if the
        user interrupted it.
    """
    words = sys.argv[1:] if argv is None else argv
    arguments = build_parser().parse_args(words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _print_warning
            return _COMMANDS[arguments.command](arguments)
    except KeyboardInterrupt:
        return _EXIT_INTERRUPTED
    except BrokenPipeError:  # the reader of the output, such as `head`, has all that it wants
        return 0
    except Exception as error:  # a shell user gets a message, never a traceback
        kind = "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
        message = shell_message(error, words, getattr(arguments, "controls", []))
        print(f"mortlaw: error: {kind}{message}", file=sys.stderr)
        return _EXIT_ERROR
