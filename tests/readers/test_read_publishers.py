"""Small invented files in the publishers' other layouts."""

import numpy as np

import mortlaw as ml


def rows(path, *names):
    return ml.read(path)[list(names)].to_numpy().tolist()


def test_eurostat_s_open_group_starts_where_the_single_ages_end(write):
    text = "freq,indic_de,sex,age,geo\\TIME_PERIOD\t2020\n" + "".join(
        f"A,{kind},F,{age},DK\t{value}\n"
        for kind, age, value in [
            ("DEATHRATE", "Y_LT1", "0.003 p"),
            ("DEATHRATE", "Y1", "0.001"),
            ("DEATHRATE", "Y_OPEN", "0.2"),
            ("PROBSURV", "Y1", "0.999"),
        ]
    )
    expected = [[0, 1, 0.003], [1, 1, 0.001], [2, np.inf, 0.2]]
    assert rows(write(text, "estat_demo_mlifetable.tsv"), "age", "width", "mx") == expected


def test_eurostat_s_sdmx(write):
    text = "DATAFLOW,LAST UPDATE,freq,indic_de,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
    text += "ESTAT:DEMO_MLIFETABLE(1.0),01/03/24 23:00:00,A,PROBDEATH,M,Y60,DK,2020,0.008,p\n"
    assert rows(write(text), "year", "sex", "geo", "age", "qx") == [[2020, "male", "DK", 60, 0.008]]


def test_a_life_table_of_the_united_nations(write):
    text = "SortOrder,LocID,Location,Variant,Time,SexID,Sex,AgeGrp,AgeGrpStart,AgeGrpSpan,mx,px\n"
    text += "1,9,Utopia,Medium,2020,1,Male,95-99,95,5,0.3,0.2\n"
    text += "1,9,Utopia,Medium,2020,1,Male,100+,100,-1,0.5,0\n"
    assert rows(write(text), "age", "width", "mx") == [[95, 5, 0.3], [100, np.inf, 0.5]]


def test_the_who_s_long_download(write):
    text = "IndicatorCode,Indicator,Location,Period,Dim1,Dim2,FactValueNumeric,Value\n"
    text += "X,nqx - probability of dying between ages x and x+n,Utopia,2019,Female,1-4 years,0.0012,0\n"
    assert rows(write(text), "sex", "age", "width", "qx") == [["female", 1, 4, 0.0012]]


def test_the_national_life_tables_of_the_ons(write):
    names = ["age", "mx", "qx", "lx", "dx", "ex"]
    sheet = [["National life tables"], ["Males", *[None] * 6, "Females"], [*names, None, *names]]
    sheet.append([0, 0.0041, 0.004, 1e5, 400, 79, None, 0, 0.0031, 0.003, 1e5, 300, 83])
    expected = [[2018, "male", 0.004], [2018, "female", 0.003]]
    assert rows(write({"2018-2020": sheet}), "year", "sex", "qx") == expected


def test_a_select_table_by_age_at_selection(write):
    text = "Age [x],q[x],q[x]+1,qx+2,x+2\n40,0.001,0.002,0.003,42\n"
    assert rows(write(text), "duration", "age", "qx") == [
        [0, 40, 0.001],
        [1, 41, 0.002],
        [2, 42, 0.003],
    ]


def test_wonder_says_what_suppressed_deaths_do(write, note_text):
    text = '"Notes"\t"Ten-Year Age Groups"\t"Ten-Year Age Groups Code"\tDeaths\tPopulation\n'
    text += '\t"5-14 years"\t"5-14"\tSuppressed\t900\n\t"15-24 years"\t"15-24"\t12\t800\n'
    frame = ml.read(write(text + '"Total"\t\t\t15\t1700\n"---"\n"Dataset: invented"\n'))
    np.testing.assert_array_equal(frame, [[5, 10, np.nan, 900], [15, 10, 12, 800]])
    assert "in 1 row" in note_text(frame, "deaths_suppressed")
