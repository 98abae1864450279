"""Run every experiment of the paper, and make its tables and figures. It is resumable.

    uv run python scripts/reproduce.py [--quick] [--out FOLDER] [--reference FOLDER]

FOLDER/summary.md sets our figures beside the paper's; each experiment has its own report.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from common import markdown, score, udejax
from peers import csv_path

from udejax import analysis

HORIZONS = ["lshade-half=lshade(horizon_scale=0.5)", "lshade-double=lshade(horizon_scale=2)"]
ALGORITHMS = ["ushade", "lshade", "de", "ude", "shade", "ushade-t", "ushade-df", "ude-df"]
REPORTS = {
    "de": ["--reference", "ude", "--algorithm", "de", "ude"],
    "adaptive": ["--algorithm", "ushade", "lshade", "shade", "ushade-t"],
    "budget": ["--algorithm", "ushade", "lshade", "lshade-half", "lshade-double"],
    "discarding": ["--algorithm", "ushade", "ushade-df"],
}
# The paper's totals at D = 10, 30 and 50, keyed by (first, second, share of the budget).
PAPER_TOTALS = {
    ("de", "ude", 1): ("4/18/8", "5/19/6", "5/20/5"),
    ("shade", "ushade", 1): ("4/16/10", "3/20/7", "4/22/4"),
    ("lshade", "ushade", 1): ("6/10/14", "8/11/11", "11/9/10"),
    ("ushade-t", "ushade", 1): ("3/16/11", "2/12/16", "2/14/14"),
    ("ushade-df", "ushade", 0.5): ("1/22/7", "4/17/9", "7/14/9"),
    ("ushade-df", "ushade", 1): ("5/12/13", "9/9/12", "12/5/13"),
}
PAPER_ENTRIES = {
    "EA4eig": ("7/0/5", "5/1/6"),
    "NL-SHADE-LBC": ("6/1/5", "5/2/5"),
    "NL-SHADE-RSP-MID": ("5/3/4", "4/5/3"),
    "S-LSHADE-DP": ("4/2/6", "3/3/6"),
}


def run_experiments(out: Path, quick: bool, per_dim: int) -> None:
    size = ["--dim", 10, "--runs", 5] if quick else ["--dim", 10, 30, 50, "--runs", 51]
    common = ["run", "--suite", "cec2014", *size, "--evals-per-dim", per_dim]
    udejax(*common, "--algorithm", *ALGORITHMS, *HORIZONS, "--out", out / "cec2014")
    udejax("run", "--suite", "cec2022", *(size if quick else []), "--out", out / "cec2022")


def make_reports(out: Path, per_dim: int, entries: list[Path]) -> None:
    for name, flags in REPORTS.items():
        udejax("report", out / "cec2014", *flags, "--out", out / f"report-{name}")
    early = [*REPORTS["discarding"], "--evals-per-dim", per_dim // 2]
    udejax("report", out / "cec2014", *early, "--out", out / "report-discarding-early")
    udejax("report", out / "cec2022", *entries, "--out", out / "report-competition")


def totals(runs: pd.DataFrame, early: pd.DataFrame) -> str:
    def row(first: str, second: str, share: float, paper: tuple[str, ...]) -> Iterator[str]:
        yield f"`{first}` vs `{second}`" + (", half the budget" if share < 1 else "")
        for dim, theirs in zip((10, 30, 50), paper, strict=True):
            frame = (runs if share == 1 else early).query(f"suite == 'cec2014' and dim == {dim}")
            yield f"{score(frame, first, second) or 'not run'} ({theirs})"

    rows = [row(*key, paper) for key, paper in PAPER_TOTALS.items()]
    rows += [row(name, "ushade", 1, ("none",) * 3) for name in ("lshade-half", "lshade-double")]
    return markdown("Totals, ours (the paper's)", ["", "D = 10", "D = 30", "D = 50"], rows)


def against_entries(runs: pd.DataFrame) -> str:
    runs = runs[runs["suite"] == "cec2022"]
    rows = [
        [
            name,
            *(
                f"{score(runs[runs['dim'] == dim], name, 'ushade')} ({theirs})"
                for dim, theirs in zip((10, 20), paper, strict=True)
            ),
        ]
        for name, paper in PAPER_ENTRIES.items()
    ]
    ranking = analysis.competition_ranking(runs).round(3).reset_index()
    return markdown("Entries vs `ushade`", ["", "D = 10", "D = 20"], rows) + markdown(
        "CEC 2022 ranking", ranking, ranking.to_numpy()
    )


def against_means(runs: pd.DataFrame, table: Path) -> str:
    key = ["suite", "dim", "algorithm", "function", "budget"]
    paper = pd.read_csv(table).rename(columns={"evaluations": "budget"})
    paper = paper[paper["algorithm"].isin(ALGORITHMS)].drop_duplicates(key)
    both = paper.merge(runs.groupby(key)["error"].mean().reset_index(), on=key)
    both = both[(both["suite"] == "cec2022") | (both["function"] <= 16)]
    low, high = both[["error", "mean_error"]].min(axis=1), both[["error", "mean_error"]].max(axis=1)
    far = both[(high > 2 * low) & (high >= 1e-2)]
    title = f"Means beyond a factor of 2 on F1 to F16 and CEC 2022: {len(far)} of {len(both)}"
    rows = [
        [*row[:-2], f"{row[-2]:.3g}", f"{row[-1]:.3g}"]
        for row in far[[*key, "error", "mean_error"]].to_numpy()
    ]
    return markdown(title, [*key, "ours", "paper"], rows)


def against_minionpy(runs: pd.DataFrame, path: Path) -> str:
    both = pd.concat([runs[runs["algorithm"] == "lshade"], analysis.load(path)])
    both = both[both.groupby(["dim", "function"])["algorithm"].transform("nunique") == 2]
    table = (
        analysis.wilcoxon(both, "minion-lshade")
        .set_index(["dim", "function", "algorithm"])
        .unstack()
    )
    rows = [
        [
            *key,
            f"{row['mean', 'lshade']:.4g}",
            f"{row['mean', 'minion-lshade']:.4g}",
            row["sign", "lshade"],
        ]
        for key, row in table.iterrows()
    ]
    return markdown("`lshade` vs minionpy's", ["D", "function", "ours", "minionpy", "sign"], rows)


def final_errors(runs: pd.DataFrame) -> pd.DataFrame:
    errors = runs.groupby(["suite", "dim", "function", "algorithm", "budget"])["error"]
    return errors.agg(runs="size", mean="mean", std="std", best="min", median="median", worst="max")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="D = 10 and 5 runs")
    parser.add_argument("--out", type=Path)
    parser.add_argument(
        "--reference", type=Path, help="holds cec2022-entries/ and paper-tables.csv"
    )
    parser.add_argument("--peers", type=Path, default=Path("results/peers"), help="from peers.py")
    parser.add_argument("--no-run", action="store_true", help="only report on what is there")
    options = parser.parse_args()
    out, per_dim = (
        options.out or Path("reproduction/" + ("quick" if options.quick else "full")),
        20_000,
    )
    entries = [options.reference / "cec2022-entries"] if options.reference else []
    if not options.no_run:
        run_experiments(out, options.quick, per_dim)

    ours = analysis.load(out / "cec2014", out / "cec2022", traces=True)
    halves = ours.query("suite == 'cec2014' and algorithm in ['ushade', 'ushade-df']")
    early = analysis.at_budget(halves, evals_per_dim=per_dim // 2)
    shares = (
        analysis.failed_parent_share(ours[ours["algorithm"] == "ushade"]).round(3).reset_index()
    )
    summary = totals(ours, early) + markdown("Failed parents", shares, shares.to_numpy())
    summary += f"Selections past the capacity: {ours['past_capacity'].sum()}\n\n"
    if options.reference:
        summary += against_entries(
            pd.concat([ours, analysis.load(*entries, traces=True)], ignore_index=True)
        )
        summary += against_means(pd.concat([ours, early]), options.reference / "paper-tables.csv")
    if (minionpy := csv_path(options.peers, "minion-lshade")).exists():
        summary += against_minionpy(ours[ours["suite"] == "cec2014"], minionpy)
    (out / "summary.md").write_text(summary)
    final_errors(ours).to_csv(out / "final-errors.csv", float_format="%.6g")
    each_run = ours[
        ["suite", "dim", "function", "algorithm", "run", "budget", "evaluations", "error"]
    ]
    each_run.to_csv(out / "runs.csv.gz", index=False, float_format="%.9g")
    print(summary)
    make_reports(out, per_dim, entries)


if __name__ == "__main__":
    main()
