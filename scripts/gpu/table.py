"""The outcomes as text, and the times beside their goals."""

import contextlib
from collections.abc import Callable
from typing import Any

Outcomes = dict[str, dict[str, Any]]

_OFFSPRING = 30 * 51 * 600_000
_BYTES = 5 * 30 * 8 + 160 * 8 + 2 * 161 * 2
"""For an offspring at D = 30: four points read and one written, its bucket's values read, and its
bucket's order read and written."""
_LAUNCHES = 6000 * 85
"""About; the section "launches" counts those of a batch."""


def line(title: str, outcome: dict[str, Any]) -> str:
    figures = outcome.get("figures", {}).items()
    shown = ", ".join(f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in figures)
    return f"{outcome['status']:8} {title:48} {outcome.get('detail', shown)}"


def goals(times: Outcomes, small: bool) -> list[str]:
    def figure(case: str, name: str = "seconds") -> float:
        return times[case]["figures"][name]

    def ratio(above: str, below: str, bits: int) -> Callable[[], float]:
        return lambda: figure(f"{above}, float{bits}") / figure(f"{below}, float{bits}")

    rows: dict[str, tuple[Callable[[], float], str]] = {
        "CEC 2014, seconds running": (lambda: figure("CEC 2014"), "at most 10; 3"),
        "CEC 2014, seconds compiling": (
            lambda: figure("CEC 2014", "seconds compiling"),
            "at most 90; 30",
        ),
    }
    if not small:
        rows["its floor from bytes moved"] = (
            lambda: 1e-12 * _OFFSPRING * _BYTES / figure("ceilings", "TB/s"),
            "",
        )
        rows["its floor from launches"] = (
            lambda: 1e-6 * _LAUNCHES * figure("ceilings", "us a launch"),
            "",
        )
    for bits in (32, 64):
        rows[f"time over evosax, float{bits}"] = ratio("ushade", "evosax", bits), "at most 0.5; 0.2"
        rows[f"time over bare DE, float{bits}"] = ratio("ushade", "bare", bits), "at most 3; 1.5"
    for name, goal in {"ushade-max": "at most 3; 2", "auto(model=False)": "at most 6; 3"}.items():
        rows[f"{name}, time over ushade"] = ratio(name, "ushade", 64), goal
    lines = [f"{'':42} {'measured':>9}  goal; hope, on an H100 at full size"]
    for title, (measure, goal) in rows.items():
        with contextlib.suppress(KeyError):  # Its case has said why it has no figure.
            lines.append(f"{title:42} {measure():9.3g}  {goal}")
    return lines


def compared(title: str, outcome: dict[str, Any], earlier: Outcomes) -> dict[str, Any]:
    """A candidate's outcome, beside that of the same work as it is. It fails if results change."""
    base = earlier.get(f"{title.partition(':')[0]}: as it is", {}).get("figures")
    if not (base and (own := outcome.get("figures"))):
        return outcome
    own["times as long"] = own["seconds"] / base["seconds"]
    changed = {"status": "FAILED", "detail": "it gives other results"}
    return outcome if own["digest"] == base["digest"] else outcome | changed
