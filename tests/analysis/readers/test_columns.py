"""No reader pools two algorithms, takes a column for another, or counts an index as a run."""

import numpy as np
import pandas as pd
import pytest

from udejax import analysis

RUNS = pd.DataFrame(
    [
        (name, 3, 10, run, base + run)
        for name, base in (("jDE", 1.5), ("JDE", 7.5))
        for run in (1, 2)
    ],
    columns=["algorithm", "function", "dim", "run", "error"],
)
ERRORS = np.vstack([np.outer(np.arange(16, 0, -1), [100.25, 1.5, 3]), [200_000] * 3])


def loaded(folder, text, name="runs.csv"):
    (folder / name).write_text(text)
    return analysis.load(folder / name)


def as_r_writes(frame, separator):
    frame = frame.set_axis([str(n + 1) for n in range(len(frame))])
    return frame.to_csv(sep=separator, quoting=2, index_label=False)


@pytest.mark.parametrize(
    "text",
    [
        RUNS.to_csv(),
        RUNS.reset_index().to_csv(),
        RUNS.to_string(),
        as_r_writes(RUNS, " "),
        as_r_writes(RUNS, ","),
        "# " + RUNS.to_csv(index=False),
        "# " + RUNS.to_csv(index=False, sep=" "),
        "# the error of each function\n" + RUNS.to_csv(index=False, sep=" "),
        "sep=;\n" + RUNS.to_csv(index=False, sep=";", decimal=","),
        RUNS.set_axis(
            ["Alg. name", "func_id", "Dimension (D)", "Run #", "final.error"], axis=1
        ).to_csv(),
        RUNS.assign(F=0.5, D=7, method="rand/1", **{"f(x)": 301.5, "error (log)": 0}).to_csv(),
        RUNS.assign(seconds=[1, 1, 2, 3], host=list("abab"), success=[True, False] * 2).to_csv(),
    ],
)
def test_headers_as_tools_write_them(tmp_path, text):
    assert loaded(tmp_path, text)[RUNS.columns].to_numpy().tolist() == RUNS.to_numpy().tolist()


UNNAMED = RUNS.drop(columns=["algorithm", "run"])


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (RUNS.rename(columns={"algorithm": "method"}).assign(solver="x"), "'method' and 'solver'"),
        (RUNS.rename(columns={"function": "F"}).assign(CR=0.9), "'F' could be"),
        (UNNAMED.assign(approach=list("aabb")), "'approach' differs"),
        (UNNAMED.assign(approach=list("abcd")), "'approach' differs"),
        (UNNAMED.assign(approach=list("aabb"), run=range(4)), "'approach' differs"),
        (UNNAMED.assign(F=[0.5, 0.5, 0.5, 0.9]), "'F' differs"),
        (UNNAMED.assign(elitism=[1, 1, 2, 2]), "'elitism' differs"),
        (UNNAMED.assign(archive=[True, True, False, False]), "'archive' differs"),
        (UNNAMED.assign(seed=[1, 2, 1, 2]), "'seed' differs"),
        (RUNS.rename(columns={"error": "error (log10)"}), "no header"),
    ],
)
def test_a_column_that_could_mean_two_things_is_named(tmp_path, frame, cause):
    with pytest.raises(ValueError, match=cause):
        loaded(tmp_path, frame.to_csv(index=False))


@pytest.mark.parametrize("name", ["a_1_10.txt", "a_1_10.csv"])
@pytest.mark.parametrize(
    "text",
    [
        pd.DataFrame(ERRORS).to_csv(),
        pd.DataFrame(ERRORS).to_csv(header=False, sep="\t"),
        pd.DataFrame(ERRORS).reset_index().to_csv(sep=";"),
        pd.DataFrame(ERRORS).to_string(),
        pd.DataFrame(ERRORS, [f"row{n}" for n in range(17)]).to_csv(),
        as_r_writes(pd.DataFrame(ERRORS, columns=["V1", "V2", "V3"]), " "),
    ],
)
def test_an_index_is_no_run(tmp_path, name, text):
    assert loaded(tmp_path, text, name)["error"].tolist() == [100.25, 1.5, 3]


def test_a_column_of_marks_or_a_header_in_place_of_a_row_is_refused(tmp_path):
    with pytest.raises(ValueError, match="column 1 rise"):
        loaded(tmp_path, pd.DataFrame(ERRORS, 2 ** np.arange(17)).to_csv(), "a_1_10.txt")
    with pytest.raises(ValueError, match="found 16 rows"):
        loaded(tmp_path, pd.DataFrame(ERRORS[1:]).to_csv(index=False), "a_1_10.txt")


def test_entries_whose_names_differ_by_a_sign_stay_apart(tmp_path):
    for name in ("DE_1_10.txt", "DE+_2_10.txt"):
        np.savetxt(tmp_path / name, ERRORS)
    assert set(analysis.load(tmp_path)["algorithm"]) == {"DE", "DE+"}


def test_an_accent_in_two_unicode_forms_is_one_name(tmp_path):
    (tmp_path / "a.csv").write_text("algorithm,function,error\n\xe9,1,2\ne\u0301,1,3\n", "utf-8")
    assert set(analysis.load(tmp_path / "a.csv")["algorithm"]) == {"\xe9"}


def test_a_row_of_totals_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"line 3.*summary"):
        loaded(tmp_path, "algorithm,function,error\nde,1,2\nTotal,1,2\n")
