"""`python -m gpu.case FUNCTION ARGUMENTS` runs one case, and writes outcome.json in its folder."""

import importlib.util
import json
import sys
import traceback
from pathlib import Path
from typing import Any

OPTIONAL = "evosax", "minionpy", "optuna"
_IMPORTED_LATE = "loky", "moocore", "optax", "pandas", "pyarrow"


def machine() -> dict[str, Any]:
    import jax

    for name in ("udejax", *_IMPORTED_LATE):
        importlib.import_module(name)
    lacks = " ".join(name for name in OPTIONAL if not importlib.util.find_spec(name))
    card, cuda = jax.local_devices()[0], jax.local_devices()[0].client.platform_version
    counts = {"devices": jax.local_device_count(), "platform": card.platform}
    versions = {"jax": jax.__version__, "runtime": cuda, "lacks": lacks or "nothing"}
    return {"device": card.device_kind, **counts, **versions}


def outcome(function: str, arguments: list[Any]) -> dict[str, Any]:
    try:
        module, name = function.split(".")
        figures = getattr(importlib.import_module(f"gpu.{module}"), name)(*arguments)
        return {"status": "ok", "figures": figures}
    except Exception as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        if missing in OPTIONAL:
            return {"status": "skipped", "detail": f"it needs {missing}"}
        summary = f"{type(error).__name__}: {error}".strip().splitlines()[0]
        return {"status": "FAILED", "detail": summary, "traceback": traceback.format_exc()}


if __name__ == "__main__":
    Path("outcome.json").write_text(json.dumps(outcome(sys.argv[1], json.loads(sys.argv[2]))))
