"""The command line's flags."""

import argparse
from pathlib import Path

from udejax.cli.tune_options import add_tune
from udejax.support.version import VERSION


def count(text: str) -> int:
    """A whole number, also as 2e5 or 200_000."""
    if text.isdigit():
        return int(text)
    if float(text) % 1 != 0:
        raise ValueError(text)
    return int(float(text))


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="udejax", description="Unbounded Differential Evolution in JAX."
    )
    top.add_argument("--version", action="version", version=f"udejax {VERSION}")
    commands = top.add_subparsers(dest="command", required=True)

    add_tune(commands, count)

    run = commands.add_parser(
        "run",
        help="run algorithms on benchmark problems",
        description="Run what the results folder still lacks. Flags override the TOML file.",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    run.add_argument(
        "config", nargs="?", type=Path, default=None, help="a TOML file with these flags as keys"
    )

    def many(flag: str, metavar: str, text: str) -> None:
        run.add_argument(flag, nargs="+", action="extend", metavar=metavar, help=text)

    many("--suite", "NAME", "bbob, cec2014, cec2017 or cec2022")
    many("--problem", "PATH", "your own problem, as module:name or file.py:name")
    many("--dim", "D", "dimensions (default: the suite's)")
    many("--functions", "N", "such as 1-5,9 (default: all)")
    many(
        "--algorithm",
        "SPEC",
        "such as ushade, 'half=lshade(horizon_scale=0.5)' or file.py:name (default: ushade)",
    )
    run.add_argument("--runs", type=count, help="runs a problem (default: the suite's)")
    budget = run.add_mutually_exclusive_group()
    budget.add_argument(
        "--max-evals", type=count, metavar="N", help="evaluations a run (default: the suite's)"
    )
    budget.add_argument(
        "--evals-per-dim", type=count, metavar="N", help="evaluations a run, divided by D"
    )
    run.add_argument("--seed", type=count, help="default: 0")
    run.add_argument(
        "--no-record",
        dest="record",
        action="store_false",
        help="skip F, C, T and lineage, which is a little faster",
    )
    run.add_argument("--data", metavar="FOLDER", help="the organisers' input_data files")
    run.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    run.add_argument("--out", metavar="FOLDER", help="default: results")
    run.add_argument(
        "--quiet", action="store_true", default=False, help="no progress bar and no summary"
    )

    report = commands.add_parser(
        "report", help="make an HTML page on benchmark runs, or on a study", allow_abbrev=False
    )
    export = commands.add_parser(
        "export", help="write runs in the format of CEC 2022, CEC 2024 or COCO", allow_abbrev=False
    )
    runs = "folders of udejax, COCO, IOHprofiler or CEC entries, or CSV files"
    report.add_argument("sources", nargs="+", help=f"{runs}; or one study of udejax tune")
    report.add_argument("--out", metavar="FOLDER", help="default: report, or a study's own folder")
    export.add_argument("sources", nargs="+", help=runs)
    export.add_argument("--out", metavar="FOLDER", default="entries", help="default: entries")
    export.add_argument(
        "--format",
        choices=["cec2022", "cec2024", "coco"],
        default="cec2022",
        help="cec2024 takes runs on the suite cec2017 (default: cec2022)",
    )
    report.add_argument("--exact", action="store_true", help="let a difference of rounding count")
    report.add_argument(
        "--reference",
        metavar="NAME",
        help="the algorithm to test against (default: ushade, or the first)",
    )
    report.add_argument(
        "--alpha", type=float, default=0.05, help="the tests' level (default: 0.05)"
    )
    report.add_argument("--holm", action="store_true", help="correct for testing many functions")
    report.add_argument(
        "--evals-per-dim",
        type=count,
        metavar="N",
        help="compare the runs as they stood after N D evaluations",
    )
    report.add_argument(
        "--algorithm", nargs="+", action="extend", metavar="NAME", help="only these algorithms"
    )
    return top
