"""Time udejax beside its peers: same functions, budgets and cores, in float64.

    uv run --group peers python scripts/benchmark.py [SECTION ...] [--out FOLDER]

Nothing else should be running. A section that is already in the folder is not run again.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from timing import summary

SECTIONS = [
    "suite",
    "cheap",
    "avx2",
    "rastrigin",
    "host",
    "model",
    "fits",
    "busy",
    "counts",
    "algorithms",
    "default",
    "budget",
    "cores",
    "memory",
    "startup",
    "rerun",
    "bbob",
    "report",
]


def in_new_process(section: str) -> Any:
    """Each section starts cold, so that none inherits another's memory or compiled programs."""
    command = [sys.executable, "-m", "timing.sections", section]
    done = subprocess.run(command, cwd=Path(__file__).parent, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=SECTIONS, help=", ".join(SECTIONS))
    parser.add_argument("--out", type=Path, default=Path("results/benchmark"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for section in options.sections:
        path = options.out / f"{section}.json"
        if not path.exists():
            path.write_text(json.dumps(in_new_process(section)))
        measured = json.loads(path.read_text())
        print(f"\n## {section}\n{summary.describe(section, measured)}", flush=True)
        if section == "suite":
            summary.chart(measured, options.out / "speed.png")


if __name__ == "__main__":
    main()
