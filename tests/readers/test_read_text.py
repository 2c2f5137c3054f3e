"""Anyone's own text files, as they are really saved and typed."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mortlaw.errors import DataError
from mortlaw.readers import containers, read

CLEAN = """sex,age,deaths,exposure
male,0,1200,80500.5
male,1-4,90,320000
male,5+,41000,4100000.25
female,0,950,77000.75
female,1-4,70,305000
female,5+,39000,4300000
"""
EXPECTED = pd.DataFrame(
    {
        "sex": ["male"] * 3 + ["female"] * 3,
        "age": [0, 1, 5] * 2,
        "width": [1, 4, np.inf] * 2,
        "deaths": [1200.0, 90, 41000, 950, 70, 39000],
        "exposure": [80500.5, 320000, 4100000.25, 77000.75, 305000, 4300000],
    }
)
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "clean": CLEAN,
    "windows": "\ufeff" + CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r").strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , ").upper(),
    "markdown": f"|{HEADER}|\n|--,--,--,--|\n|".replace(",", "|")
    + BODY.replace(",", "|").replace("\n", "|\n|")[:-1],
    "decimal commas": "sep=;\n" + SEMICOLONS,
    "thousands points": SEMICOLONS.replace("4100000", "4.100.000").replace("1200", "1.200"),
    "thousands spaces": SEMICOLONS.replace("4100000", "4\xa0100\xa0000"),
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("320000", '"320,000"'),
    "wide digits": CLEAN.replace("950", "\uff19\uff15\uff10"),
    "titles and footnotes": f"Deaths by sex, age\n,,,\n{CLEAN}\nSource: census, 2020\n* Early",
    "a date above": f"Exported,2021-11-25\n{CLEAN}",
    "empty rows and columns": CLEAN.replace("\n", ",,\n,,,\n\n"),
    "units": f"{HEADER}\n,years,persons,years\n{BODY}",
    "totals": f"{HEADER}\nmale,All ages,42290,4500500.75\n{BODY}Total,,83310,9182501.5\n",
    "summed ages": f"{CLEAN}Total,4950,83310,9182501.5\n",
    "dates": CLEAN.replace("1-4", "04-Jan").replace(",0,", ",<1,").replace("5+", "5 and over"),
    "repeated header": CLEAN.replace("female,0", f"{HEADER}\nfemale,0"),
    "merged cells": CLEAN.replace("\nmale,1", "\n,1")
    .replace("\nmale,5", "\n,5")
    .replace("female,1", ",1")
    .replace("female,5", ",5"),
    "sections": "age,deaths,exposure\n"
    + BODY.replace("female,0", "Women\n0")
    .replace("male,0", "Men\n0")
    .replace("female,", "")
    .replace("male,", ""),
    "sexes across": "Age,Deaths male,Deaths female,Pop_M,Pop_F\n"
    "0,1200,950,80500.5,77000.75\n1-4,90,70,320000,305000\n5+,41000,39000,4100000.25,4300000\n",
    "measures over sexes": ",Deaths,,Population,\nAge,Male,Female,Male,Female\n"
    "0,1200,950,80500.5,77000.75\n1-4,90,70,320000,305000\n5+,41000,39000,4100000.25,4300000\n",
    "a footnote on age": CLEAN.replace(",", " ") + "By age last birthday",
    "sexes over measures": "Age,Males,,Females,\n,Dx,Ex,Dx,Ex\n"
    "0,1200,80500.5,950,77000.75\n1-4,90,320000,70,305000\n5+,41000,4100000.25,39000,4300000\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(write, form):
    pd.testing.assert_frame_equal(read(write(FORMS[form])), EXPECTED)


@pytest.mark.parametrize(
    ("form", "code", "facts"),
    [
        ("totals", "total_rows_left_out", "2 rows .* row 2:"),
        ("titles and footnotes", "text_rows_left_out", "2 rows .* row 11:"),
        ("merged cells", "labels_filled_down", "'sex'"),
        ("sections", "sex_assumed", "female, from 'Women'"),
    ],
)
def test_what_is_assumed_or_left_out_is_noted(write, note_text, form, code, facts):
    assert re.search(facts, note_text(read(write(FORMS[form])), code))
    assert read(write(CLEAN)).attrs["notes"] == []


def test_age_groups_that_became_dates_are_noted(write):
    assert "turned back into the age groups 1-4" in " ".join(
        read(write(FORMS["dates"])).attrs["notes"]
    )


@pytest.mark.parametrize(
    ("encoding", "header", "male", "female"),
    [
        ("utf-16", HEADER, "male", "female"),
        ("utf-16-be", HEADER, "male", "female"),
        ("utf-32", HEADER, "male", "female"),
        ("cp1252", "Sexe,Âge,Décès,Population", "Hommes", "Femmes"),
        ("gbk", "性别,年龄,死亡人数,人口", "男", "女"),
        ("gbk", HEADER, "男", "女"),
        ("gbk", f"北京市第六次普查资料\n{HEADER}", "male", "female"),
        ("big5", "性別,年齡,死亡人數,人口數", "男", "女"),
        ("cp932", "性別,年齢,死亡数,人口", "男", "女"),
        ("cp1251", f"Смертность населения по полу и возрасту\n{HEADER}", "male", "female"),
    ],
)
def test_encodings(write, encoding, header, male, female):
    text = f"{header}\n{BODY.replace('female', female).replace('male,', f'{male},')}"
    text = text if male != "male" else f"{header}\n{BODY}"
    pd.testing.assert_frame_equal(read(write(text, encoding=encoding)), EXPECTED)


def test_a_guessed_encoding_is_noted_and_can_be_overruled(write, note_text):
    path = write("town,age,qx\nŁódź,0,0.1\n", encoding="cp1250")
    assert "encoding=" in note_text(read(path), "encoding_guessed")
    assert read(path, encoding="cp1250").town.item() == "Łódź"
    with pytest.raises(DataError, match="Line 2 is not valid utf-8"):
        read(path, encoding="utf-8")
    with pytest.raises(DataError, match="Unknown encoding 'polish'"):
        read(path, encoding="polish")


@given(
    st.lists(st.integers(0, 10**10), min_size=1, max_size=6),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.sampled_from([";", "\t"]),
)
def test_any_number_survives_any_convention(tmp_path_factory, cents, marks, separator):
    cells = [f"{c / 100:,.2f}".translate(str.maketrans(",.", marks)) for c in cents]
    lines = [separator.join([str(age), "1", cell]) for age, cell in enumerate(cells)]
    path = tmp_path_factory.getbasetemp() / "convention.csv"
    path.write_text("\n".join([separator.join(["age", "deaths", "exposure"]), *lines, ""]))
    assert read(path).exposure.tolist() == [c / 100 for c in cents]


def test_a_mark_that_could_be_either_is_refused_until_named(write):
    path = write("age;deaths;exposure\n0;12;1.250\n1;3;980\n")
    with pytest.raises(DataError, match=r"'1.250' in row 2 of 'exposure' may be 1.25 or 1250"):
        read(path)
    assert read(path, decimal=",").exposure.tolist() == [1250, 980]
    assert read(path, decimal=".").exposure.tolist() == [1.25, 980]


@pytest.mark.parametrize(
    "text",
    [
        "age,qx\n0,5\n1,0.4\n",
        "age,mx\n0,5\n1,0.4\n",
        "Rates per 1,000\nage,qx\n0,5\n1,0.4\n",
        "Probability of dying per thousand\nage,1990\n0,5\n1,0.4\n",
    ],
)
def test_rates_per_thousand_need_per(write, text):
    with pytest.raises(DataError, match="per=1000"):
        read(write(text))
    assert read(write(text), per=1000).iloc[:, -1].tolist() == [0.005, 0.0004]


def test_a_row_of_units_scales_its_column(write):
    assert read(write("age,qx\nyears,per 1000\n0,0.5\n")).qx.item() == 0.0005


@pytest.mark.parametrize(
    ("top", "name", "columns"),
    [
        ("Death rates\nage", "t.csv", None),
        ("age", "mx.csv", None),
        ("age", "t.csv", {"value": "mx"}),
        ('""', "t.csv", {"value": "mx"}),
    ],
)
def test_years_across(write, top, name, columns):
    frame = read(write(f"{top},1990,1991\n0,0.1,0.2\n1,0.3,\n", name), columns=columns)
    assert list(frame) == ["year", "age", "mx"]
    rows = [[1990, 0, 0.1], [1990, 1, 0.3], [1991, 0, 0.2], [1991, 1, np.nan]]
    np.testing.assert_array_equal(frame, rows)


def test_files_are_told_apart_by_their_names_only_where_needed(write):
    first, second = (write(f"age,qx\n0,0.{n}\n", f"women_200{n}.csv") for n in (1, 2))
    rows = [[2001, "female", 0, 0.1], [2002, "female", 0, 0.2]]
    assert read(first, second).to_numpy().tolist() == rows
    assert list(read(first)) == ["age", "qx"]
    with pytest.raises(DataError, match="both give qx for .*age=0, and nothing tells them apart"):
        read(first, first)


def test_social_security_commutation_columns_are_not_deaths(write):
    text = (
        "Life table functions at 3.1 percent interest\nFemales\n,,,,,o,,,..\n"
        "Year,x,q(x),l(x),d(x),e(x),D(x),M(x),N(x),a(x)\n"
        "1950,0,0.03,100000,3000,70.5,100000,15000,2800000,28.0\n"
        "1950,1,0.002,97000,194,71.7,94083,12090,2700000,28.7\n"
    )
    frame = read(write(text))
    assert not {"deaths", "mx", "ax"} & set(frame)
    row = frame.loc[1, ["year", "sex", "age", "qx", "lx", "dx", "ex", "a(x)"]]
    assert row.tolist() == [1950, "female", 1, 0.002, 97000, 194, 71.7, 28.7]


def test_a_census_table_with_rates_beside_the_counts(write):
    text = (
        "年龄,平均人口,,,死亡人口,,,死亡率(‰),,\n,合计,男,女,合计,男,女,合计,男,女\n"
        "总计,3000,1000,2000,9,5,4,3,5,2\n0岁,3000,1000,2000,9,5,4,3,5,2\n"
    )
    assert read(write(text, encoding="gbk")).to_dict("list") == {
        "sex": ["total", "male", "female"],
        "死亡率(‰)": [3, 5, 2],
        "age": [0, 0, 0],
        "deaths": [9, 5, 4],
        "exposure": [3000, 1000, 2000],
    }


def test_unknown_names_under_sexes_are_settled_once(write):
    path = write("Age,Male,,Female,\n,Risk,Rank,Risk,Rank\n0,0.2,1,0.1,2\n")
    rows = read(path, columns={"Risk": "qx"}).to_numpy().tolist()
    assert rows == [["male", 1, 0, 0.2], ["female", 2, 0, 0.1]]


def test_a_level_that_starts_like_a_footnote_is_data(write):
    frame = read(write("from,age,qx\nSource A,0,.5\n#2,0,.4\n# old,0,.3\nSource: census,2020\n"))
    assert frame["from"].tolist() == ["Source A", "#2"]


def test_covariates_keep_their_meaning(write, note_text):
    frame = read(write("code,land,bmi,age,qx\n01,NA,21.5,0,.1\n02,na ,,0,-\n"))
    assert frame.code.tolist() == ["01", "02"]
    assert frame.land.tolist() == ["NA", "na"]
    np.testing.assert_array_equal(frame[["bmi", "qx"]], [[21.5, 0.1], [np.nan, np.nan]])
    notes = " ".join(frame.attrs["notes"])
    assert "'-' as missing, not as zero" in notes
    assert "'NA' and 'na'" in note_text(frame, "similar_labels")


def test_plain_ages_beside_a_label_get_their_widths(write):
    frame = read(write("age,mx\n15+,.4\n0,.1\n1,.1\n5,.2\n10,.3\n"))
    assert frame.width.tolist() == [np.inf, 1, 4, 5, 5]


DECIMALS = "age,qx\n" + "".join(f"{age},0.12345\n" for age in range(15))

FAULTS = [
    (b"", "is empty"),
    (b" \n\n", "is empty"),
    (bytes(range(256)) * 4, "is binary"),
    (gzip.compress(CLEAN.encode())[:-9], "compressed file is damaged"),
    (b"\xd0\xcf\x11\xe0" + bytes(60), "save it as plain .xlsx"),
    ("<!DOCTYPE html><html></html>", "web page"),
    ("Dear reader,\nhello\n", "No header with an 'age' column.*starts with 'Dear reader'"),
    (BODY, "No header"),
    (HEADER, "above rows of ages was found, and no row of numbers"),
    ("age,height\n0,50\n", "hold no mortality"),
    ("age,deaths\n0,5\n", "'deaths' but neither 'exposure' nor rates"),
    ("age,qx\n0,\n1,\n", "is empty"),
    ("age,deaths,exposure\ninfants,1990,2000\n1,5,90\n", "'infants' is not an age"),
    (CLEAN[:-9], "Row 7 has fewer fields"),
    (DECIMALS[:-3], "cut off within its last number"),
    (CLEAN.replace("1200", "1,200"), "Row 2 has more fields"),
    (CLEAN.replace("female,1-4", "female,l-4"), "Row 6 has numbers, but 'l-4' is not an age"),
    (CLEAN.replace("female,5+", "female,"), "Row 7 has numbers, but '' is not an age"),
    (CLEAN.replace("950", "about 950"), "'about 950' in row 5 of the column 'deaths'"),
    (CLEAN.replace("950", "-950"), "'deaths' is negative or infinite in row 5"),
    (CLEAN.replace("female,0", 'female,"0'), "quotation mark in row 5 is not closed"),
    (SEMICOLONS.replace("77000,75", "77000.75"), "decimal mark of this table is ','"),
    ("a,age,qx\né,0,.1\né,1,.1\n".encode() + b"\xe9,2,.1\n", "Line 4 is not valid UTF-8"),
]


@pytest.mark.parametrize(("content", "message"), FAULTS, ids=[fault for _, fault in FAULTS])
def test_faults_are_named_and_the_file_is_left_alone(write, content, message):
    path = write(content)
    before = path.read_bytes()
    with pytest.raises(DataError, match=f"^table.csv.*({message})"):
        read(path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == before


@given(st.integers(0, len(CLEAN)), st.integers(0, 6), st.text(',;"\n -+.x0<年', max_size=4))
def test_damage_gives_a_table_or_a_data_error(tmp_path_factory, place, cut, extra):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_text(CLEAN[:place] + extra + CLEAN[place + cut :], "utf-8")
    try:
        frame = read(path)
    except DataError as error:
        assert str(error).startswith("damaged.csv")
    else:
        assert len(frame) == 6 or frame.attrs["notes"]


def test_a_damaged_row_that_still_names_a_sex_is_noted(write, note_text):
    frame = read(write(CLEAN.replace("female,1-4,70,", "female,1;")))
    assert len(frame) == 5
    assert "row 6" in note_text(frame, "text_rows_left_out")


def test_bad_arguments(write, tmp_path):
    path = write(CLEAN)
    for paths, options, message in [
        ([], {}, "takes paths"),
        ([EXPECTED], {}, "not DataFrame"),
        ([tmp_path], {}, "is a folder"),
        ([tmp_path / "none.csv"], {}, "no such file"),
        ([path], {"sheet": "a"}, "applies to workbooks"),
        ([path], {"table": 2}, "from 1 to 1"),
        ([path], {"decimal": ";"}, "decimal= must be"),
        ([path], {"per": 1000}, "have neither"),
        ([path], {"columns": {"deths": "deaths"}}, "Did you mean 'deaths'"),
    ]:
        with pytest.raises(DataError, match=message):
            read(*paths, **options)


def test_a_file_over_the_limit_is_refused(write):
    path = write(CLEAN)
    with path.open("r+b") as file:
        file.truncate(containers.MAX_BYTES + 1_000_000)
    with pytest.raises(DataError, match="501 MB, over the limit of 500 MB"):
        read(path)
    path.unlink()
