"""The code blocks of the manual work. The site's strict build checks its links.

A page's blocks run from top to bottom, in an empty folder. A block whose first line is a comment
with a file's name is saved as that file. Shell blocks can take hours, so only those that follow
`<!--run-->` are run. Of the others, the `udejax` commands are parsed, and their sweeps planned.
"""

import os
import re
import shlex
import subprocess
import sys
import tomllib
import types
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pytest

from udejax import analysis, sweep
from udejax.cli.parser import parser

ROOT = Path(__file__).parents[1]
# tests/cli/test_tune.py runs programs.md.
PAGES = sorted({*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")} - {ROOT / "docs/programs.md"})
NOT_OF_A_PLAN = {"out", "quiet", "scheduler"}
CHECKS = {
    "README": lambda ns: ns["more"].fun <= ns["result"].fun,
    "getting-started": lambda ns: ns["result"].success and ns["more"].fun < 1e-3,
    "costly": lambda ns: ns["result"].x["solver"] == "rk4" and ns["result"].fun < 0.01,
    "architecture": lambda ns: np.allclose([ns["result"].x, ns["answer"].x], 1, atol=0.01),
    "gpu": lambda ns: np.allclose([ns["result"].x, *np.array(ns["answers"])], 1, atol=0.01),
    "sweeps": lambda _: analysis.load("results").error.tolist() == [0, 0, 0],
}


class Block(NamedTuple):
    language: str
    code: str
    line: int
    is_quick: bool


def blocks_of(page):
    text = page.read_text()
    pattern = r"^(<!--run-->\n)?( *)```(\w*)\n(.*?)^\2```"
    return [
        Block(
            found[3],
            re.sub(rf"(?m)^{found[2]}", "", found[4]),
            text.count("\n", 0, found.start(4)),
            bool(found[1]),
        )
        for found in re.finditer(pattern, text, re.DOTALL | re.MULTILINE)
    ]


def check_command(words):
    words = words[: words.index("--")] if "--" in words else words
    options = vars(parser().parse_args(words))
    if options.pop("command") == "run":
        config = options.pop("config")
        options = (tomllib.loads(config.read_text()) if config else {}) | options
        assert sweep.plan(**{key: options[key] for key in options.keys() - NOT_OF_A_PLAN})


def check_shell(block):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    flags = "-ec" if block.is_quick else "-nc"
    subprocess.run(["bash", flags, block.code], check=True, env=os.environ | {"PATH": path})
    for line in block.code.replace("\\\n", " ").splitlines():
        if command := re.match(r"(?:uv run (?:--\S+ \S+ )*)?udejax (.*)", line):
            check_command(shlex.split(command[1], comments=True))
        for script in re.findall(r"\b(?:scripts|examples)/\S+\.py", line):
            assert (ROOT / script).is_file()


@pytest.mark.long
@pytest.mark.parametrize("page", list(filter(blocks_of, PAGES)), ids=lambda page: page.stem)
def test_page_runs_from_top_to_bottom(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    # As in a script, so that workers are sent the page's functions by value.
    main = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", main)
    for block in blocks_of(page):
        if name := re.match(r"# (\w+\.\w+)\n", block.code):
            Path(name[1]).write_text(block.code)
        match block.language:
            case "python":
                # The blank lines make a traceback point to the page's own line.
                exec(compile("\n" * block.line + block.code, page, "exec"), vars(main))
            case "sh":
                check_shell(block)
            case "toml":
                tomllib.loads(block.code)
            case "csv":
                Path("table.csv").write_text(block.code)
                assert len(analysis.load("table.csv"))
            case language:
                assert language == "text", f"Nothing checks the block at line {block.line}"
    plt.close("all")
    assert page.stem not in CHECKS or CHECKS[page.stem](vars(main))


def test_every_block_is_found():
    assert CHECKS.keys() <= {page.stem for page in filter(blocks_of, PAGES)}
    for page in PAGES:
        assert 2 * len(blocks_of(page)) == page.read_text().count("```"), page.name
