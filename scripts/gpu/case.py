"""`python -m gpu.case FUNCTION ARGUMENTS` runs one case, and writes outcome.json in its folder."""

import importlib
import json
import sys
import traceback
from pathlib import Path
from typing import Any


def machine() -> dict[str, Any]:
    import jax

    card, cuda = jax.local_devices()[0], jax.local_devices()[0].client.platform_version
    counts = {"devices": jax.local_device_count(), "platform": card.platform}
    return {"device": card.device_kind, **counts, "jax": jax.__version__, "runtime": cuda}


def outcome(function: str, arguments: list[Any]) -> dict[str, Any]:
    try:
        module, name = function.split(".")
        figures = getattr(importlib.import_module(f"gpu.{module}"), name)(*arguments)
        return {"status": "ok", "figures": figures}
    except Exception as error:
        missing = error.name if isinstance(error, ModuleNotFoundError) else None
        if missing and not missing.startswith(("udejax", "gpu", "timing")):
            return {"status": "skipped", "detail": f"it needs {missing}"}
        summary = f"{type(error).__name__}: {error}".strip().splitlines()[0]
        return {"status": "FAILED", "detail": summary, "traceback": traceback.format_exc()}


if __name__ == "__main__":
    Path("outcome.json").write_text(json.dumps(outcome(sys.argv[1], json.loads(sys.argv[2]))))
