"""Measure udejax's own algorithms beside their rivals, and with their parts taken out.

    uv run --group peers python scripts/compare.py [STUDY] [--reference FOLDER]

`auto` and `simulators` print the tables of docs/auto.md, `max` those of docs/ushade-max.md, and
`baselines` those of docs/baselines.md. `optuna` and `optax` print the figures of docs/optuna.md and
docs/optax.md. It is resumable.
"""

import argparse
from pathlib import Path

from studies import auto, baselines, descents, samplers, simulators, ushade_max


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    studies = ["auto", "simulators", "max", "baselines", "optuna", "optax"]
    parser.add_argument("study", nargs="?", default="auto", choices=studies)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--reference", type=Path, help="outside data; each page says which")
    options = parser.parse_args()
    out, others, reference = options.out / options.study, options.out / "peers", options.reference
    if options.study == "max":
        print(ushade_max.measure(out, reference))
    elif options.study == "simulators":
        print(simulators.measure(out))
    elif options.study == "optuna":
        print(samplers.measure(out))
    elif options.study == "optax":
        print(descents.measure(out))
    else:
        print((auto if options.study == "auto" else baselines).measure(out, others, reference))


if __name__ == "__main__":
    main()
