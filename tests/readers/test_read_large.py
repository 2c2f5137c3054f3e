"""Large files: the memory that they take, and numbers beyond the first batch of rows."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from mortlaw.errors import DataError
from mortlaw.readers import read, sources

CAPPED = """
import resource, sys
import pandas as pd
from mortlaw.errors import DataError
from mortlaw.readers import read
from mortlaw.tables import life_table

held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (held + int(sys.argv[2]) * 10**6,) * 2)
try:
    print(int(read(sys.argv[1]).deaths.sum()))
except DataError as error:
    frame = pd.read_csv(sys.argv[1], nrows=10_000)
    print(error, life_table(frame, sex="male", year=1970).to_frame().mx[0].round(9))
"""


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    i = np.arange(300_000)
    keys = {"district": i // 10_000, "year": 1970 + i // 200 % 50, "sex": i // 100 % 2}
    frame = pd.DataFrame({**keys, "age": i % 100, "deaths": 40, "exposure": 1000 + i / 100})
    path = tmp_path_factory.mktemp("large") / "counts.csv"
    frame.assign(sex=frame.sex.map({0: "male", 1: "female"})).to_csv(path, index=False)
    return path


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
@pytest.mark.parametrize(
    ("megabytes", "outcome"), [(150, "12000000"), (50, "pass the frame. 0.04")]
)
def test_under_a_cap_a_large_file_is_read_or_refused(large, megabytes, outcome):
    command = [sys.executable, "-c", CAPPED, str(large), str(megabytes)]
    assert outcome in subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_memory_that_runs_out_later_gives_a_data_error_without_its_traceback(write, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(sources, "tidy_block", exhausted)
    with pytest.raises(DataError, match=r"table\.csv: There is too little memory") as caught:
        read(write("age,qx\n60,0.01\n"))
    assert caught.value.__context__ is None


@pytest.mark.parametrize(("separator", "decimal"), [",.", ";,", ";.", "\t."])
def test_numbers_past_the_first_rows_are_read_like_the_first(tmp_path, separator, decimal):
    rng, i = np.random.default_rng(0), np.arange(2200)
    frame = pd.DataFrame({"year": 1990 + i // 100, "age": i % 100})
    frame = frame.assign(deaths=rng.uniform(1, 900, len(i)).round(3), exposure=i + 1000.25)
    frame.to_csv(tmp_path / "long.csv", sep=separator, decimal=decimal, index=False)
    pd.testing.assert_frame_equal(read(tmp_path / "long.csv"), frame)
