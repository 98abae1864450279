import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from udejax.tuning.seeding import read_seeds
from udejax.tuning.study import study_of

VARIABLES = {"w": "0:5000", "flag": "-O2,true,0.50"}
STUDY = study_of(VARIABLES, {}, ["cost"], [], [], [])


def seeds(folder, text, study=STUDY, encoding="utf-8"):
    (folder / "m.csv").write_bytes(text.encode(encoding))
    notes = []
    found = read_seeds([str(folder / "m.csv")], study, notes.append)
    return [(*each.point.values(), each.values or each.error) for each in found], " ".join(notes)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("w,flag,cost\n1.5,-O2,2\n3,true,0.25\n4,0.50,1e3\n", "utf-8"),
        (
            "Trials;;\r\n\r\nCost;W ;Flag\r\n2;1,5;'-O2\r\n0,25;3;TRUE\r\n1.000,0;4;0,5\r\n",
            "cp1252",
        ),
        ("w\tflag\tcost\n1.5\t-O2\t2\nw\tflag\tcost\n3\ttrue\t.25\n4\t.5\t1D3", "utf-16"),
        ("# w flag cost\n1.5  -O2 2\n# later\n3 true 0.25\n4 0.5 1000\n", "utf-8-sig"),
    ],
)
def test_tables_as_people_save_them(tmp_path, text, encoding):
    assert seeds(tmp_path, text, encoding=encoding)[0] == [
        (1.5, "-O2", {"cost": 2}),
        (3, "true", {"cost": 0.25}),
        (4, "0.50", {"cost": 1000}),
    ]


@given(
    st.dictionaries(st.floats(0, 5000), st.floats(-1e300, 1e300), min_size=1, max_size=5),
    st.sampled_from(",;\t"),
)
def test_what_the_csv_module_writes_is_read_exactly(tmp_path_factory, rows, separator):
    path = tmp_path_factory.getbasetemp() / "exact.csv"
    with path.open("w", newline="") as file:
        table = [["cost", "flag", "w"], *([cost, "true", w] for w, cost in rows.items())]
        csv.writer(file, delimiter=separator).writerows(table)
    found = read_seeds([str(path)], STUDY, print)
    assert {each.point["w"]: each.values["cost"] for each in found} == rows


def test_odd_rows_are_told_of(tmp_path):
    rows = "1,true,2,9\n1,true,4,9\n2,true,,\n3,true,NaN,\n6000,true,1,\n1,maybe,1,\n"
    found, notes = seeds(tmp_path, "w,flag,cost,error\n" + rows)
    assert found == [(1, "true", {"cost": 3}), (2, "true", None), (3, "true", "cost is NaN")]
    for part in ("2 row(s) are out of range", "line 6", "the mean", "1 point(s) have no value"):
        assert part in notes


def test_fun_serves_only_where_its_sign_is_known(tmp_path):
    assert seeds(tmp_path, "flag,w,fun,violation,error,seconds,run\ntrue,1,2,0,,1,0\n")[0] == [
        (1, "true", {"cost": 2})
    ]
    with pytest.raises(ValueError, match="no column cost"):
        seeds(tmp_path, "flag,w,gain,evaluation,fun,violation,error,seconds,run\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no header"),
        ("w,flag,cost\n", "no row"),
        ("w,cost\n1,2", "no column flag"),
        ("w,flag,cost,cost\n1,true,2,3", "unclear which column is cost"),
        ("w,flag,cost\n1,5,true,2", "line 2: 4 values under 3"),
        ("w;flag;cost\n1,234;true;2", "line 2.*decimal comma or a thousands"),
        ("w,flag,cost\n1,true,2 kg", "column cost, '2 kg' is not a number"),
        ("w,flag,cost\n,true,2", "column w, a value is missing"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, text, cause):
    with pytest.raises(ValueError, match=cause):
        seeds(tmp_path, text)
