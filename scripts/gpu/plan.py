"""The sections and their cases. This imports no JAX, so the command itself takes no GPU."""

from typing import Any, NamedTuple

ALGORITHMS = (
    *("auto", "model", "gauss-newton", "ushade-max", "ushade-plus", "cmaes", "local"),
    *("coordinates", "de", "shade", "lshade", "ude", "ushade", "ushade-t", "ude-df", "ushade-df"),
    *("jso", "lsrtde"),
)
FEW_ALGORITHMS = "auto", "model", "ushade-max", "lshade"
"""With the front doors, these have nearly all the code of the others."""
SMALL = "UDEJAX_CHECK_SMALL"
WITHOUT_A_GPU = "launches", "compiling"
SUITES = {
    "cec2014": (10, 2, 20, 30, 50, 100),
    "cec2017": (10, 30, 50, 100),
    "cec2022": (10, 2, 20),
    "bbob": (10, 2, 3, 5, 20, 40),
}
DOORS = (
    *("constraints and integers", "least_squares", "pareto", "optima", "fits under vmap", "noise"),
    *("products in float32", "the caller's vmap", "log and callback"),
)
HOST_DOORS = (
    *("optima and pareto", "SciPy", "a NumPy function", "workers", "Optimizer", "Optuna", "tune"),
)


class Candidate(NamedTuple):
    options: dict[str, Any]
    lap: int | None = None
    unroll: int | None = None


_KERNELS = "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,DYNAMIC_SLICE_FUSION"
_CONCURRENT = {
    "xla_gpu_graph_min_graph_size": 1,
    "xla_gpu_command_buffer_scheduling_mode": "CONCURRENT",
}
_LOOPS = {
    "xla_gpu_enable_command_buffer": f"{_KERNELS},WHILE,CONDITIONAL",
    "xla_gpu_graph_min_graph_size": 1,
    "xla_gpu_command_buffer_unroll_loops": True,
}
CANDIDATES = {
    "as it is": Candidate({}),
    "laps of 64": Candidate({}, lap=64),
    "unrolled twice": Candidate({}, unroll=2),
    "concurrent kernels": Candidate(_CONCURRENT),
    "one graph": Candidate(_LOOPS),
    "one concurrent graph": Candidate(_LOOPS | _CONCURRENT),
    "one concurrent graph, unrolled twice": Candidate(_LOOPS | _CONCURRENT, unroll=2),
}
WORKS = "sweep", "ushade-max", "ushade"


class Case(NamedTuple):
    """A function of this package, as "module.name", with its arguments."""

    title: str
    function: str
    arguments: tuple[Any, ...] = ()


def sections(small: bool, has_gpu: bool) -> dict[str, list[Case]]:
    """Within each, the slowest cases come first."""
    suites = [
        (suite, dim) for suite, dims in SUITES.items() for dim in dims[: 1 if small else None]
    ]
    algorithms = FEW_ALGORITHMS if small else ALGORITHMS
    moved = ("ushade",) if small else ("auto", "ushade")
    timed = [(name, bits) for bits in (32, 64) for name in ("ushade", "evosax", "bare")]
    timed += [("ushade-max", 64), ("auto(model=False)", 64)]
    candidates = [name for name, each in CANDIDATES.items() if has_gpu or not each.options]
    compiled = ["constraints", "pareto", "optima", "least_squares", "noise"]
    compiled += [name for name in ALGORITHMS if name != "gauss-newton"]
    counted = {} if small else {"auto(model=False)": 52}
    counted |= {"ushade-max": 42, "ushade": 22}
    return {
        "values": [Case(f"{s}, D = {d}", "checks.suite_values", (s, d)) for s, d in suites],
        "algorithms": [Case(name, "checks.algorithm", (name,)) for name in algorithms],
        "doors": [Case(name, "doors.compiled", (name,)) for name in DOORS]
        + [Case(f"{name}, off the card", "doors.on_the_host", (name,)) for name in HOST_DOORS],
        "stored": [Case("the README's benchmark", "checks.readme_command")]
        + [Case(f"{n}, moved", "checks.moving_checkpoint", (n,)) for n in moved],
        "times": [Case("ceilings", "times.ceilings"), Case("CEC 2014", "times.whole_suite")]
        + [Case(f"{n}, float{bits}", "times.rastrigin_runs", (n, bits)) for n, bits in timed]
        + [Case("the same with gradients", "times.rastrigin_runs", (*timed[-1], True))]
        * (not small),
        "candidates": [
            Case(f"{work}: {name}", "times.candidate", (name, work))
            for work in WORKS[:: 2 if small else 1]
            for name in candidates
        ],
        "launches": [Case(n, "launches.of_algorithm", (n, most)) for n, most in counted.items()]
        + [
            Case("CEC 2017, D = 30", "launches.of_sweep", ("cec2017", 30, 150)),
        ]
        + (not small)
        * [
            Case("CEC 2014, D = 30", "launches.of_sweep", ("cec2014", 30, 150)),
            Case("the README's benchmark", "launches.of_sweep", ("cec2014", 10, 150)),
            Case("the same on 8 cards", "launches.of_sweep", ("cec2014", 10, 150, 8)),
        ],
        "compiling": [Case(name, "launches.compiles", (name,)) for name in compiled],
    }
