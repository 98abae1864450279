"""What each command does: parse, call, print."""

import os
import select
import sys
import threading
from functools import partial
from pathlib import Path
from typing import Any

from udejax.cli.parser import parser
from udejax.support.frames import summary_of

_EXTRAS = {"pandas", "pyarrow", "matplotlib", "jinja2", "filelock"}
_CUT_OFF = 141
"""The exit status that a shell gives a program whose reader has left."""


def main(argv: list[str] | None = None) -> int:
    code = _dispatch(argv)
    # Python cannot shut down cleanly around a thread that hangs in compiled code.
    if argv is None and any(thread.name == "udejax sweep" for thread in threading.enumerate()):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(code)
    return code


def _dispatch(argv: list[str] | None) -> int:
    words, program = sys.argv[1:] if argv is None else argv, []
    if words[:1] == ["tune"] and "--" in words:
        words, program = words[: words.index("--")], words[words.index("--") + 1 :]
    elif words[:1] == ["tune"] and (unknown := parser().parse_known_args(words)[1]):
        parser().error(f"{unknown[0]} is no flag of tune. The program and its arguments follow --")
    options = vars(parser().parse_args(words))
    commands = {"tune": partial(_tune, program), "run": _run, "report": _report, "export": _export}
    command: Any = commands[options.pop("command")]
    try:
        code = command(**options) or 0
        print(end="", flush=True)
        return code
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        return 130
    except Exception as error:
        if isinstance(error, BrokenPipeError) and _silence_unread_output():
            return _CUT_OFF
        expected = isinstance(error, ValueError | TypeError | OSError | MemoryError | ImportError)
        if not (expected or summary_of(error)):
            raise
        missing = isinstance(error, ImportError) and error.name in _EXTRAS
        hint = (
            '. Install the cec extra: pip install ".[cec]" in the udejax folder' if missing else ""
        )
        print(f"udejax: error: {summary_of(error) or error}{hint}", file=sys.stderr)
        return 2


def _silence_unread_output() -> bool:
    """Whether a reader such as `head` has left. Python would complain of it again at its exit."""
    if not hasattr(select, "poll"):
        return False
    streams = select.poll()
    for descriptor in (1, 2):
        streams.register(descriptor, select.POLLERR | select.POLLHUP)
    unread = streams.poll(0)
    with open(os.devnull, "wb") as nowhere:
        for descriptor, _ in unread:
            os.dup2(nowhere.fileno(), descriptor)
    return bool(unread)


def _tune(program: list[str], **flags: Any) -> int:
    import jax

    from udejax.cli.tune import tune

    # The search needs no GPU, and even opening one takes memory that the program may need.
    jax.config.update("jax_platforms", "cpu")

    return tune(program=program, **flags)


def _run(config: Path | None, quiet: bool, **flags: Any) -> None:
    import udejax.sweep as sweep
    from udejax.sweep.plans import read_config

    options = read_config(config) if config else {}
    if flags.keys() & {"max_evals", "evals_per_dim"}:
        options = {k: v for k, v in options.items() if k not in ("max_evals", "evals_per_dim")}
    options |= flags
    out, scheduler = options.pop("out", "results"), options.pop("scheduler", None)
    studies = sweep.plan(**options)
    added = sweep.run(studies, out, scheduler=scheduler, progress=not quiet)
    if not quiet:
        from udejax.cli.summary import print_summary

        print_summary(studies, out, added)


def _report(
    sources: list[str],
    out: str | None,
    algorithm: list[str] | None,
    evals_per_dim: int | None,
    **options: Any,
) -> None:
    import udejax.analysis as analysis
    from udejax.tuning.study import is_study

    if any(is_study(Path(source)) for source in sources):
        from udejax.tuning.report import report

        compares = algorithm or evals_per_dim or options["reference"]
        if len(sources) > 1 or compares or options["holm"] or options["exact"]:
            raise ValueError("A study is reported alone, with no flag but --out")
        return print(f"Wrote {report(Path(sources[0]), Path(out or sources[0]))}")

    frame = analysis.load(*sources, traces=True)
    if algorithm:
        names = frame["algorithm"].unique().tolist()
        if unknown := [name for name in algorithm if name not in names]:
            raise ValueError(f"No results for {unknown[0]!r}; there are {', '.join(names)}")
        frame = frame[frame["algorithm"].isin(algorithm)]
    if evals_per_dim is not None:
        frame = analysis.at_budget(frame, evals_per_dim=evals_per_dim)
    for note in analysis.caveats(frame):
        print(f"Note: {note}", file=sys.stderr)
    print(f"Wrote {analysis.report(frame, out or 'report', **options)}")


def _export(sources: list[str], out: str, format: str) -> None:
    import udejax.analysis as analysis

    frame = analysis.load(*sources, traces=True)
    if format == "coco":
        paths = analysis.export_coco(frame, out)
    else:
        paths = analysis.export_competition(frame, out, format=format)
    print(f"Wrote {len(paths)} files in {out}")
