"""Measure udejax's own algorithms beside their rivals, and with their parts taken out.

    uv run --group peers python scripts/compare.py [STUDY] [--reference FOLDER]

Each study prints the tables of the page of docs that names it. It is resumable.
"""

import argparse
from pathlib import Path

from studies import (
    auto,
    baselines,
    claims,
    descents,
    fits,
    fronts,
    niching,
    samplers,
    simulators,
    ushade_max,
)

WITH_PEERS = {"auto": auto, "baselines": baselines}
WITH_REFERENCE = {"max": ushade_max, "fits": fits, "optima": niching, "claims": claims}
ALONE = {"simulators": simulators, "pareto": fronts, "optuna": samplers, "optax": descents}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    studies = WITH_PEERS | WITH_REFERENCE | ALONE
    parser.add_argument("study", nargs="?", default="auto", choices=studies)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--reference", type=Path, help="outside data; each page says which")
    options = parser.parse_args()
    folders = [options.out / options.study]
    folders += [options.out / "peers"] * (options.study in WITH_PEERS)
    folders += [options.reference] * (options.study not in ALONE)
    print(studies[options.study].measure(*folders))


if __name__ == "__main__":
    main()
