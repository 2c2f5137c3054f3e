"""Check `read` on every table in pymort, and measure how it scales. Needs `pip install pymort`.

Run from the top of the repository: python tests/benchmarks/reading.py [soa] [scaling]
"""

import re
import sys
import tempfile
import time
import tracemalloc
from collections import Counter
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd

from mortlaw.errors import DataError
from mortlaw.notes import code_of
from mortlaw.readers import read

#: Tables that break the custom of select rates by issue age and ultimate rates by attained age.
SELECT_BY_ATTAINED_AGE = {2361, 2362, 2363, 2371, 2372, 2373}
ULTIMATE_BY_ISSUE_AGE = {3601, 3602, 3603, 3604}
COLUMNS = ("duration", "year", "cohort", "age", "qx", "lx", "improvement")


def expected_rows(number, tables):
    """Lay out pymort's values as (age, value), or as (duration or year, attained age, value)."""
    axes = tables[0].MetaData.AxisDefs
    if len(axes) == 1:
        return [row for table in tables for row in table.Values.vals.items()]
    first, last = axes[1].MinScaleValue, axes[1].MaxScaleValue
    if first > 1500:
        return [(year, age, q) for (age, year), q in tables[0].Values.vals.items()]
    rows = []
    for table in tables:
        ultimate = table is tables[-1] and len(tables) > 1
        for place, q in table.Values.vals.items():
            age, duration = place if isinstance(place, tuple) else (place, first)
            duration = last + 1 if ultimate else duration
            by_issue_age = (
                number in ULTIMATE_BY_ISSUE_AGE
                if ultimate
                else number not in SELECT_BY_ATTAINED_AGE
            )
            rows.append((duration, age + (duration - first) * by_issue_age, q))
    return rows


def outcome(path, tables, table=None):
    """Read one file, and say how that compares with pymort."""
    try:
        frame = read(path, table=table)
    except DataError as error:
        if "table=" in str(error) and table is None:
            results = {outcome(path, [one], i) for i, one in enumerate(tables, 1)}
            if any(result.startswith("WRONG") for result in results):
                return "WRONG with table="
            return "equal, one table at a time" if "equal" in results else min(results)
        if reason := re.search(r"Unsupported layout: ([^.]+)", str(error)):
            return f"refused: {reason[1]}"
        if "'lx' rises" in str(error) and (tables[0].Values.vals.diff() > 0).any():
            return "refused: its survivors rise with age"
        return f"WRONG error: {error}"
    names = [name for name in COLUMNS if name in frame]
    if "improvement_signs_reversed" in map(code_of, frame.attrs["notes"]):
        frame["improvement"] *= -1
    got = sorted(frame[names].itertuples(index=False, name=None))
    same = got == sorted(expected_rows(int(path.stem[1:]), tables))
    if same and "improvement" in frame:
        return "equal, as an improvement scale"
    return "equal" if same else f"WRONG values: {path.name}"


def soa():
    from pymort import MortXML

    paths = sorted(Path(str(files("pymort.table_xml"))).glob("*.xml"))
    counts = Counter()
    for path in paths:
        try:
            read(path)
        except DataError as error:
            if re.search("a table of '", str(error)):  # pymort's parse is slow, and not needed.
                counts["refused: not mortality by its content type"] += 1
                continue
        counts[outcome(path, MortXML(path.read_text("utf-8")).Tables)] += 1
    print(f"{len(paths):,} files in pymort")
    for result, count in counts.most_common():
        print(f"{count:7,}  {result}")
    return not any(result.startswith("WRONG") for result in counts)


def counts_file(path, rows):
    rng, i = np.random.default_rng(0), np.arange(rows)
    columns = {
        "district": np.char.add("d", (i // 10_000).astype(str)),
        "year": 1970 + i // 200 % 50,
        "sex": np.where(i // 100 % 2, "male", "female"),
        "age": np.where(i % 100 == 99, "99+", (i % 100).astype(str)),
        "deaths": rng.poisson(40, rows),
        "exposure": rng.uniform(1e3, 1e5, rows).round(2),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def scaling():
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            counts_file(path := Path(folder, "counts.csv"), rows)
            start = time.process_time()
            complete = len(read(path)) == rows
            seconds = time.process_time() - start
            tracemalloc.start()
            read(path)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print(f"{rows:9,} rows  {seconds:5.2f} s  {peak / 1e6:4.0f} MB at the peak")
    return complete


if __name__ == "__main__":
    parts = {"soa": soa, "scaling": scaling}
    passed = [parts[name]() for name in sys.argv[1:] or parts]
    sys.exit(not all(passed))
