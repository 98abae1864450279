import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from udejax.tuning.outputs import Source, Unreadable, number

finite = st.floats(allow_nan=False, allow_infinity=False)


def read(text, rule="", name="cost", alone=True, several=False):
    return Source(name, rule).read(text, alone, several)


@given(finite)
def test_a_number_is_read_exactly_in_each_spelling(value):
    digits, exponent = f"{value:.17E}".split("E")
    fortran = digits + ("D" if len(exponent) == 3 else "") + exponent
    for text in (repr(value), value.hex(), fortran, f"{digits}q{exponent}"):
        assert read(f"step 1\n  {text}  \n\n") == [value]
        assert read(f"cost = {text}, time = 3\nbye") == [value]
    assert read(json.dumps({"a": [{"b": value}]}, indent=2), "json:a.0.b") == [value]


def test_words_for_what_is_not_finite():
    assert all(math.isnan(number(text)) for text in ("NaN", "-nan(ind)", "NA", "-1.#IND00"))
    assert [number(text) for text in ("+Infinity", "-Inf", "1.#INF")] == [
        math.inf,
        -math.inf,
        math.inf,
    ]


@pytest.mark.parametrize(
    ("text", "rule", "value"),
    [
        ("[1] 0.25", "", 0.25),
        ("10%\r20%\r\x1b[32m\u22123.\x1b[0m\r\n", "", -3),
        ("[0.5]", "", 0.5),
        ("cost: 9\ncost: 4 kg\nmy_cost = 7\ndone", "", 4),
        ("step 1 cost=2,time=5", "", 2),
        ("The cost = 2.5.", "", 2.5),
        ('[INFO] go\n{"cost": 3}\n{"cost": "2"}\n{"time": 1}', "", 2),
        ("cost = 3\n4", "line", 4),
        ("1 2\n3, 4D0, 5", "column:2", 4),
        ("E is 5\nE is -1.5D-03 eV", "regex:E is", -1.5e-3),
        ("E=1.5,2.5", r"regex:E=([\d.]+)", 1.5),
        ("total of 12kg", r"regex:of (\d+)kg", 12),
        ('{"a.b": 1}', "json:a.b", 1),
    ],
)
def test_where_a_value_is_found(text, rule, value):
    assert read(text, rule) == [value]


@pytest.mark.parametrize(
    ("text", "rule", "cause"),
    [
        ("\n", "", "empty"),
        ("1.5\nfinished", "", "not a number"),
        ("0,5", "", "2 numbers"),
        ("1,234.5", "", "2 numbers"),
        ("2024-100", "", "not a number"),
        ("1_000", "", "not a number"),
        ("*******", "", "not a number"),
        ("cost = 1,5", "", "not a number"),
        *[
            (f"cost = {number}", rule, "more than one plain number|takes only|not a number")
            for number in (
                "1 234.5",
                "1\u202f234",
                "1.5 x 10^-3",
                "2 * 10**3",
                "1/3",
                "1.5 +- 0.1 e-3",
                "1 min 30 s",
            )
            for rule in ("", r"regex:cost = ([\d.]+)")
        ],
        ("cost = 3\n17", "", "3.0 after its label but 17.0 at the end"),
        ('{"cost": 1}\ncost = 3', "", "as a JSON key but"),
        ("cost = 3\ntotal cost = 9", "", "'cost' or 'total cost'"),
        ("0,5 1,5", "column:2", "decimal commas"),
        ("1 2", "column:3", "no column 3"),
        ("E = 1.5e-3", r"regex:E = ([\d.]+)", "takes only"),
        ("E = -1.5", r"regex:E.*?([\d.]+)", "takes only"),
        ("E = 12", r"regex:E.*(\d+)", "takes only"),
        ("E = 1,5", r"regex:E = ([\d.]+)", "takes only"),
        ("E = -2", r"regex:E\W+", "inside a number"),
        ('{"cost": true}', "json:cost", "not a number"),
        ('{"cost": 1}\n{"cost": 2', "json:cost", "no valid JSON"),
    ],
)
def test_doubt_is_an_error(text, rule, cause):
    with pytest.raises(Unreadable, match=cause):
        read(text, rule)


def test_one_of_several_values_needs_its_label():
    with pytest.raises(Unreadable, match="no 'cost = "):
        read("mass = 1\n2", alone=False)


def test_residuals():
    for text in ("go\n1\n2\n3", "1 2 3", "cost = [1, 2, 3]", '{"cost": [1, 2, 3]}'):
        assert read(text, several=True) == [1, 2, 3]
    assert read("t r\n0 5\n1 6", "column:2", several=True) == [5, 6]
    assert read("r=5\nr=6", "regex:r=", several=True) == [5, 6]
    with pytest.raises(Unreadable, match="table"):
        read("0 5\n1 6", several=True)
