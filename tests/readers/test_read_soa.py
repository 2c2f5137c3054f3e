"""Made-up numbers in the layouts of the Society of Actuaries."""

import numpy as np
import pytest

from mortlaw.errors import DataError
from mortlaw.readers import read

SELECT = {40: {1: 0.001, 2: 0.002}, 41: {1: 0.0015, 2: 0.003}}
ULTIMATE = {42: 0.004, 43: 0.005}
BY_DURATION = [
    [1, 40, 0.001],
    [1, 41, 0.0015],
    [2, 41, 0.002],
    [2, 42, 0.003],
    [3, 42, 0.004],
    [3, 43, 0.005],
]


def table(values, second="Duration", description="A table"):
    def axis(name, keys):
        limits = f"<MinScaleValue>{min(keys)}</MinScaleValue>"
        limits += f"<MaxScaleValue>{max(keys)}</MaxScaleValue>"
        return f"<AxisDef><AxisName>{name}</AxisName>{limits}</AxisDef>"

    def line(cells):
        return "<Axis>" + "".join(f'<Y t="{t}">{y}</Y>' for t, y in cells.items()) + "</Axis>"

    first = next(iter(values.values()))
    axes, body = axis("Age", values), line(values)
    if isinstance(first, dict):
        axes += axis(second, first)
        body = "".join(f'<Axis t="{age}">{line(row)}</Axis>' for age, row in values.items())
    about = f"<ScalingFactor>0</ScalingFactor><TableDescription>{description}</TableDescription>"
    return f"<Table><MetaData>{about}{axes}</MetaData><Values>{body}</Values></Table>"


def xtbml(*tables, name="Utopia 2000", content="Insured Lives Mortality"):
    about = f"<ContentType>{content}</ContentType><TableName>{name}</TableName>"
    return (
        '\ufeff<?xml version="1.0" encoding="utf-8"?>\n'
        f"<XTbML><ContentClassification>{about}</ContentClassification>{''.join(tables)}</XTbML>"
    )


def rows(path, *names, **options):
    return read(path, **options)[list(names)].to_numpy().tolist()


@pytest.mark.parametrize(
    ("name", "sex"),
    [
        ("Utopia - Female, ANB", "female"),
        ("Utopia Males", "male"),
        ("Male and Female Combined", None),
        ("Table B (80% Male)", None),
    ],
)
def test_one_table_by_age(write, name, sex):
    frame = read(write(xtbml(table(ULTIMATE), name=name)))
    assert dict(zip(frame.age, frame.qx, strict=True)) == ULTIMATE
    assert frame.iloc[0].get("sex") == sex


@pytest.mark.parametrize(("name", "column"), [("Period", "year"), ("Generation Table", "cohort")])
def test_age_by_year(write, name, column):
    values = {0: {1990: 0.1, 1991: 0.2}, 1: {1990: 0.3, 1991: ""}}
    path = write(xtbml(table(values, "Year"), name=name))
    assert rows(path, column, "age", "qx") == [[1990, 0, 0.1], [1990, 1, 0.3], [1991, 0, 0.2]]


@pytest.mark.parametrize(
    "tables",
    [
        (table(SELECT), table(ULTIMATE)),
        (table(SELECT), table({40: 0.004, 41: 0.005})),
        (
            table(
                {40: {1: 0.001, 2: ""}, 41: {1: 0.0015, 2: 0.002}, 42: {1: "", 2: 0.003}},
                description="values of q[x-t]+t",
            ),
            table(ULTIMATE),
        ),
    ],
    ids=["usual", "ultimate by issue age", "select by attained age"],
)
def test_select_and_ultimate_by_attained_age(write, tables):
    path = write(xtbml(*tables))
    assert rows(path, "duration", "age", "qx") == BY_DURATION
    assert rows(path, "duration", "age", "qx", table=2) == BY_DURATION[4:]


def test_abridged_rates_span_their_steps_and_sampled_rates_do_not(write):
    abridged = xtbml(table({0: 0.1, 1: 0.05}), table({5: 0.02, 10: 1}))
    assert read(write(abridged)).width.tolist() == [1, 4, 5, np.inf]
    assert read(write(xtbml(table({22: 0.1, 27: 0.2})))).width.tolist() == [1, 1]


def test_a_life_table_holds_survivors(write):
    path = write(xtbml(table({0: 1000, 1: 800}), content="Life Table"))
    assert rows(path, "age", "lx") == [[0, 1000], [1, 800]]


def test_unrelated_tables_need_a_choice(write):
    path = write(
        xtbml(table(ULTIMATE, description="Staff"), table({42: 0.5}, description="Retired"))
    )
    with pytest.raises(DataError, match="table=1: Staff\n  table=2: Retired"):
        read(path)
    assert read(path, table=2).qx.item() == read(path, table="retired").qx.item() == 0.5


def test_a_projection_scale_is_not_read_as_mortality(write):
    scale = read(write(xtbml(table({60: 0.02, 61: 0.01}), content="Projection Scale")))
    assert scale["improvement"].tolist() == [0.02, 0.01] and "qx" not in scale


PLAIN = xtbml(table(ULTIMATE))
FAULTS = [
    (xtbml(table(ULTIMATE), content="Termination Voluntary"), "a table of 'Termination Voluntary'"),
    (xtbml(table(ULTIMATE), name="Adjustment Factors"), "a table of factors"),
    (xtbml(table(SELECT, "Month")), "a table by age and month"),
    (xtbml(table({0: 12.5})), "not probabilities of death"),
    (xtbml(table({0: "high"})), "'high' in row 0 .* is not a number"),
    (xtbml(), "holds no table"),
    (PLAIN.replace("Factor>0", "Factor>3"), "a scaling factor of 3"),
    (PLAIN[:-30], "damaged or cut off"),
    (PLAIN.replace("<XTbML>", '<!DOCTYPE XTbML [<!ENTITY a "b">]><XTbML>'), "the entity 'a'"),
    ("<feed/>", "only <XTbML> is read"),
]


@pytest.mark.parametrize(("text", "message"), FAULTS, ids=[fault for _, fault in FAULTS])
def test_what_is_not_read_is_named(write, text, message):
    with pytest.raises(DataError, match=message):
        read(write(text))


def export(number, axes, lowest, highest, values):
    about = {"AxisName": axes, "MinScaleValue": lowest, "MaxScaleValue": highest}
    lines = [f'"Row, Column (if applicable)->{key}:",{value}' for key, value in about.items()]
    return "\n".join([f"\nTable # ,{number}", "Scaling Factor:,0", *lines, "", values, ""])


EXPORT = (
    'Table Name:,"Utopia \u2013 Male, ANB",\nTable Identity:,0,\nContent Type:,CSO / CET,\n'
    + export(1, "Age,Duration", "40,1", "41,2", "Row\\Column,1,2\n40,0.001,0.002\n41,0.0015,0.003")
    + export(2, "Age,", "42,", "43,", "Row\\Column,1,\n42,0.004,\n43,0.005,")
)


@pytest.mark.parametrize("marks", [",.", ";,"])
def test_the_csv_export(write, marks):
    path = write(EXPORT.translate(str.maketrans(",.", marks)), encoding="cp1252")
    assert rows(path, "duration", "age", "qx") == BY_DURATION
    assert set(read(path).sex) == {"male"}


@pytest.mark.parametrize("end", ["43,0.005", "Row\\Column,1,\n", "\nTable # ,1"])
def test_a_cut_off_export(write, end):
    with pytest.raises(DataError, match="cut off"):
        read(write(EXPORT[: EXPORT.index(end)]))
