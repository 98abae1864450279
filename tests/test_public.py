"""What has been released keeps working. Add to data/public-names.json, and never take from it."""

import dataclasses
import inspect
import json
import pkgutil

import pytest
from helpers import DATA, python

from udejax.cli.parser import parser

RELEASED = json.loads((DATA / "public-names.json").read_text())


def written(parameter):
    """As `name=default`, with a star if it can only be given by name."""
    default = getattr(parameter.default, "__name__", None) or repr(parameter.default)
    default = "..." if "0x" in default else default
    text = parameter.name + ("" if parameter.default is parameter.empty else f"={default}")
    return text + ("*" if parameter.kind == parameter.KEYWORD_ONLY else "")


def test_released_names_and_signatures_hold():
    for name, signature in RELEASED.items():
        if name.startswith("command "):
            continue
        found = pkgutil.resolve_name(name)
        if signature is None:
            continue
        now = list(map(written, inspect.signature(found).parameters.values()))
        # The default algorithm is the best that we have, and so may change.
        signature = signature.replace("'ushade-plus'", "'auto'")
        was = signature.split(" ") if signature else []
        positional = " ".join(each for each in was if not each.endswith("*"))
        assert " ".join(now).startswith(positional), name
        if dataclasses.is_dataclass(found) and name.startswith("udejax.parts"):
            # A subclass's own fields come next.
            assert " ".join(each for each in now if not each.endswith("*")) == positional, name
        assert {each for each in was if each.endswith("*")} <= set(now), name
        assert all("=" in e or e in ("options", "kwargs") for e in now if e not in signature), name


@pytest.mark.parametrize("command", ["run", "report", "export"])
def test_released_flags_hold(command, capsys):
    with pytest.raises(SystemExit):
        parser().parse_args([command, "--help"])
    shown = capsys.readouterr().out.replace(",", " ").split()
    assert set(RELEASED[f"command {command}"].split()) <= set(shown)


def test_importing_is_light_and_changes_no_setting():
    program = """
import sys, jax
before = dict(jax.config.values)
import udejax
udejax.minimize, udejax.ushade, udejax.problems, udejax.Optimizer
heavy = {"pandas", "pyarrow", "matplotlib", "distributed", "rich", "loky", "jaxtyping", "minionpy"}
print(sorted(heavy & sys.modules.keys()), all(jax.config.values[k] == v for k, v in before.items()))
"""
    assert python("-c", program).strip() == "[] True"
