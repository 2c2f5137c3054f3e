"""Compressed files, archives and the binary formats of other programs."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import mortlaw as ml
from mortlaw.readers import containers

FILES = Path(__file__).parent / "files"
COUNTS = {"age": [60, 61, 62], "deaths": [5, 7, 9], "exposure": [500.5, 480.25, 450]}
FRAME = pd.DataFrame(COUNTS)


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return path


@pytest.mark.parametrize("name", ["counts.xls", "counts.ods", "counts.rds"])
def test_files_of_other_programs(name):
    assert ml.read(FILES / name).to_dict("list") == COUNTS


def test_the_matrices_of_an_r_object_are_joined():
    frame = ml.read(FILES / "stmomo.rda").query("year == 2011 and age == 61")
    assert frame[["deaths", "exposure"]].to_numpy().tolist() == [[6, 490]]


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_compressed_text(write, packer):
    path = write(packer.compress(FRAME.to_csv(index=False).encode()))
    assert ml.read(path).to_dict("list") == COUNTS


def test_parquet_and_stata_whatever_their_names(tmp_path):
    FRAME.to_parquet(tmp_path / "a")
    FRAME.to_stata(tmp_path / "b", write_index=False)
    assert [ml.read(tmp_path / name).to_dict("list") for name in "ab"] == [COUNTS, COUNTS]


def test_the_members_of_an_archive_are_a_set_of_files(tmp_path):
    members = {
        f"data/{x}.csv": FRAME[["age", x]].to_csv(index=False) for x in ("deaths", "exposure")
    }
    path = zipped(tmp_path / "a.zip", members | {"README.txt": "Made up.", "__MACOSX/._a": "\0"})
    assert ml.read(path).to_dict("list") == COUNTS
    with pytest.raises(ml.DataError, match="Did you mean 'data/deaths.csv'"):
        ml.read(path, member="data/death.csv")


def test_the_unpacked_size_is_limited(write, tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "MAX_BYTES", 1_000_000)
    text = b"age,qx\n" + b"60,0.1\n" * 500_000
    for path in (write(gzip.compress(text)), zipped(tmp_path / "a.zip", {"a.csv": text})):
        with pytest.raises(ml.DataError, match="over the limit of 1 MB"):
            ml.read(path)


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setattr(containers, "find_spec", lambda name: name != "rdata")
    with pytest.raises(ml.DataError, match="pip install rdata$"):
        ml.read(FILES / "counts.rds")
