"""Record the results of the cases that fits.jsonl lacks. Existing records are never replaced.

Run this with a released version of mortlaw first on the path, and not with the working copy:

    git worktree add ../release <the release's commit>
    PYTHONPATH=../release python tests/released/record.py

The first records were made from commit 6ca0ace.
"""

import json
import math
import sys
from importlib import import_module
from pathlib import Path

import mortlaw as ml

ROOT = Path(__file__).resolve().parents[2]
RECORDS = Path(__file__).resolve().with_name("fits.jsonl")


def significant(value, digits):
    return float(f"{value:.{digits}g}") if math.isfinite(value) else None


def estimate(value, error):
    """Round an estimate to a hundred-thousandth of its standard error or finer."""
    if 0 < error < math.inf:
        return round(value, 5 - math.floor(math.log10(error)))
    return significant(value, 8)


def rounded(columns):
    return {name: [significant(value, 7) for value in values] for name, values in columns.items()}


def record(cases, name, fit):
    found = {
        "case": name,
        "llf": significant(fit.llf, 12),
        "df_model": significant(fit.df_model, 8),
        "names": cases.names_of(fit),
        "params": list(map(estimate, fit.params, fit.bse)),
        "bse": [significant(error, 5) for error in fit.bse],
        "summary": cases.summary_of(fit),
        "prediction": rounded(cases.prediction_of(fit)),
    }
    try:
        found["forecast"] = rounded(cases.forecast_of(fit))
    except ml.MortlawError as error:
        print(f"{name} has no forecast: {error}")
    return found


def main():
    if Path(ml.__file__).resolve().parents[1] == ROOT:
        sys.exit("This is the working copy of mortlaw. Put a release first on PYTHONPATH.")
    sys.path.insert(0, str(ROOT))
    cases = import_module("tests.released.cases")
    with RECORDS.open("a+", encoding="utf-8", newline="\n") as file:
        file.seek(0)
        known = {json.loads(line)["case"] for line in file}
        for name, fitter in cases.fitters().items():
            if name not in known:
                print(json.dumps(record(cases, name, fitter()), separators=(",", ":")), file=file)


if __name__ == "__main__":
    main()
