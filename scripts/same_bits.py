"""Check that this checkout computes the same runs as a git revision, to the bit.

    uv run python scripts/same_bits.py 2d93236

Each run is also stopped under the revision and resumed from its checkpoint here.
"""

import hashlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
NAMES = "de shade lshade ude ushade ushade-t ude-df ushade-df ushade-plus jso lsrtde cmaes auto"
BUDGET, STOP = 6000, 1234


def digests(folder: Path, role: str) -> dict[str, str]:
    import jax
    import numpy as np

    import udejax

    def function(x: jax.Array) -> jax.Array:
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    found = {}
    for name in NAMES.split():
        planned = name in ("lshade", "jso", "lsrtde")
        algorithm = getattr(udejax, name)(horizon=BUDGET) if planned else name
        for jit in (True, False):
            call = {"fun": function, "bounds": [(-5, 5)] * 6, "algorithm": algorithm, "jit": jit}
            call |= {"seed": 3, "record": True}
            path = folder / f"{name}-{jit}.npz"
            if role == "before":
                udejax.minimize(**call, max_evals=STOP, checkpoint=path)
            for start, resume in {"whole": None, "resumed": path}.items():
                result = udejax.minimize(**call, max_evals=BUDGET, resume=resume)
                # The recorded means of F, C and T are left out: XLA may sum them in any order.
                numbers = result.x, result.fun, result.nit, result.history.best, *result.history[5:]
                digest = hashlib.sha256(b"".join(np.asarray(a).tobytes() for a in numbers))
                found[f"{name}, {'compiled' if jit else 'host'}, {start}"] = digest.hexdigest()
    return found


def under(source: Path, folder: Path, role: str) -> dict[str, str]:
    command = [sys.executable, __file__, str(folder), role]
    environment = os.environ | {"PYTHONPATH": str(source)}
    return json.loads(subprocess.check_output(command, env=environment))


def main(revision: str) -> int:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        packed = subprocess.check_output(["git", "archive", revision, "udejax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
            archive.extractall(folder, filter="data")
        before, after = under(folder, folder, "before"), under(ROOT, folder, "after")
    differing = [run for run in before if before[run] != after[run]]
    print(
        f"{len(before) - len(differing)} of {len(before)} runs are the same.", *differing, sep="\n"
    )
    return bool(differing)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(digests(Path(sys.argv[1]), sys.argv[2])))
    else:
        sys.exit(main(sys.argv[1]))
