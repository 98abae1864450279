"""Other people's files, as people really save them."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, ROOT
from hypothesis import given
from hypothesis import strategies as st

from udejax import analysis

CSV = """algorithm,function,dim,run,error
Méthode,1,10,1,1234.5
Méthode,1,10,2,2.5e-03
Méthode,2,10,1,0
"""
ERRORS = np.outer(np.arange(16, 0, -1), [100.25, 1.5, 0])
ENTRY = "".join(
    " ".join(map(str, row)) + "\n" for row in [*ERRORS.tolist(), [200000, 200000, 1234]]
)


def loaded(folder, name, text, encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return analysis.load(folder / name, traces=True)


styles = st.fixed_dictionaries(
    {
        "marks": st.sampled_from(
            [
                (",", "."),
                (", ", "."),
                (";", "."),
                (";", ","),
                ("\t", "."),
                ("\t", ","),
                ("  ", "."),
                (" ", ","),
                ("|", "."),
            ]
        ),
        "newline": st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
        "title": st.sampled_from(["", "Results of 2022\n\n", "# made 2022-01-01\n"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "quoted": st.booleans(),
    }
)


def restyled(text, separator, style):
    new, decimal = style["marks"]
    form = '"{}"' if style["quoted"] else "{}"
    lines = [
        new.join(form.format(cell.replace(".", decimal)) for cell in line.split(separator))
        for line in text.splitlines()
    ]
    return (style["title"] + "\n".join(lines) + "\n").replace("\n", style["newline"])


@given(styles)
def test_a_csv_in_any_style_gives_the_clean_result(tmp_path_factory, style):
    text = restyled(
        CSV.replace("function,dim", "Function,DIM").replace("error", "Error"), ",", style
    )
    frame = loaded(tmp_path_factory.mktemp("csv"), "a.csv", text, style["encoding"])
    expected = [
        ["Méthode", 1, 10, 1, 1234.5],
        ["Méthode", 1, 10, 2, 0.0025],
        ["Méthode", 2, 10, 1, 0],
    ]
    assert frame[["algorithm", "function", "dim", "run", "error"]].to_numpy().tolist() == expected


@given(styles)
def test_an_entry_in_any_style_gives_the_clean_result(tmp_path_factory, style):
    frame = loaded(
        tmp_path_factory.mktemp("x"),
        "My_DE_3_10.TXT",
        restyled(ENTRY, " ", style),
        style["encoding"],
    )
    np.testing.assert_array_equal(np.stack(frame["trace_error"]).T, ERRORS)
    assert frame["evaluations"].tolist() == [200_000, 200_000, 1234]
    assert frame.loc[0, ["algorithm", "function", "dim", "budget"]].tolist() == [
        "My_DE",
        3,
        10,
        200_000,
    ]


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", CSV.replace("2.5e-03", "n/a"), "line 3: .*'n/a' is not a number"),
        ("a.csv", CSV.replace("2.5e-03", "nan"), "line 3: .*not a number"),
        ("a.csv", CSV.replace("2.5e-03", ""), "line 3: the error is missing"),
        ("a.csv", CSV.replace("2.5e-03", "-4"), "line 3: .*negative"),
        ("a.csv", CSV.replace("1234.5", "1234,5"), "line 2: .*decimal comma"),
        ("a.csv", CSV.replace("10,2,", "10,1,"), "line 3: run 1 is also on line 2"),
        ("a.csv", "function;error\n1;1,234\n", "line 2: .*could have"),
        ("a.csv", "function;error\n1;1,5\n1;2,5\n1;1.5\n", "line 4: .*another decimal mark"),
        ("a.csv", "function;error;budget\n1;2;100.000\n", "line 2: .*thousands point"),
        ("a_1_10.txt", ENTRY.replace("1604.0", "#DIV/0!"), "line 1: '#DIV/0!' is not"),
        ("a.csv", "function,score\n1,2\n", "line 1: .*no header"),
        ("a.csv", "function,error\n", "line 1: no runs"),
        ("a.csv", "", "line 1"),
        ("a_1_10.txt", ENTRY.replace("24.0 ", ""), "line 1: 2 values"),
        ("a_1_10.txt", ENTRY.replace("22.5", "oops"), "line 2: 'oops'"),
        ("a_1_10.txt", ENTRY.split("200000")[0], "line 16: found 16 rows"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_line_and_cause(tmp_path, name, text, cause):
    with pytest.raises(ValueError, match=f"{name}, {cause}"):
        loaded(tmp_path, name, text)


def test_a_bare_csv_takes_its_name_from_the_file_and_its_problem_from_the_others(tmp_path):
    (tmp_path / "theirs.csv").write_text('Problem,Final error\nF3,"1,234.5"\nf3,1e-9\n')
    (tmp_path / "a_3_10.txt").write_text(ENTRY)
    frame = analysis.load(tmp_path, tmp_path / "theirs.csv")
    assert frame[["suite", "dim", "function", "algorithm", "error"]].tail(
        2
    ).to_numpy().tolist() == [["cec2022", 10, 3, "theirs", e] for e in (1234.5, 0)]
    assert any("budget of theirs is unknown" in note for note in analysis.caveats(frame))


def test_one_name_in_two_sources_stays_two_algorithms(tmp_path):
    for name in ("old.csv", "new.csv"):
        (tmp_path / name).write_text(CSV, "utf-8")
    assert set(analysis.load(*tmp_path.iterdir())["algorithm"]) == {
        "Méthode [old.csv]",
        "Méthode [new.csv]",
    }


def test_version_1_results_still_open_and_survive_the_competitions_format(tmp_path):
    """The folder was written once, and must never be made again."""
    ours = analysis.load(DATA / "results-v1", traces=True)
    assert ours[
        ["suite", "function", "dim", "algorithm", "budget"]
    ].drop_duplicates().to_numpy().tolist() == [
        ["cec2022", f, 10, "ushade", 200_000] for f in (1, 4)
    ]
    assert ours.notna().all(axis=None)
    analysis.export_competition(ours, tmp_path)
    assert np.loadtxt(tmp_path / "ushade/ushade_4_10.txt").shape == (17, 2)
    again, columns = (
        analysis.load(tmp_path, traces=True),
        ["algorithm", "function", "run", "error", "evaluations", "budget"],
    )
    pd.testing.assert_frame_equal(
        again[columns], ours[columns], check_dtype=False, check_exact=True
    )
    assert again["trace_evaluations"][0][[0, 5, 15]].tolist() == [200, 2000, 200_000]
    assert (
        again["trace_error"][3][5] == ours["trace_error"][3][ours["trace_evaluations"][3] == 2000]
    )


def test_the_entries_means_are_the_papers(reference):
    means = (
        analysis.load(reference / "cec2022-entries")
        .groupby(["algorithm", "dim", "function"])["error"]
        .mean()
    )
    paper = pd.read_csv(reference / "paper-tables.csv").query(
        "table == 'competition' and algorithm != 'ushade'"
    )
    assert len(paper) == len(means) == 96
    for row in paper.itertuples():
        # The paper prints three significant digits.
        assert float(f"{means[row.algorithm, row.dim, row.function]:.3g}") == row.mean_error, row


def test_the_entries_rank_as_in_the_competition(reference):
    ranking = analysis.competition_ranking(
        analysis.load(reference / "cec2022-entries", traces=True)
    )
    assert list(ranking.index) == ["EA4eig", "NL-SHADE-LBC", "NL-SHADE-RSP-MID", "S-LSHADE-DP"]


def test_the_published_errors_can_be_compared_against(tmp_path):
    data = ROOT / "docs/data"
    means = analysis.load(data / "runs.csv.gz").groupby(["suite", "dim", "function", "algorithm"])
    summary = pd.read_csv(data / "final-errors.csv")
    np.testing.assert_allclose(means["error"].mean(), summary["mean"], rtol=1e-5)
    (tmp_path / "cut.csv.gz").write_bytes((data / "runs.csv.gz").read_bytes()[:999])
    with pytest.raises(ValueError, match=r"cut\.csv\.gz is damaged"):
        analysis.load(tmp_path / "cut.csv.gz")
