"""One look for every figure, and one colour and dash for each algorithm."""

import contextlib
import itertools
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import matplotlib

# Okabe and Ito's palette for the colour-blind without its yellow, then three of Paul Tol's.
_COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
    "#882255",
    "#999933",
    "#888888",
)
_DASHES = ("solid", "dashed", "dashdot", "dotted")
_USUAL = (
    "ushade",
    "lshade",
    "ude",
    "ushade-t",
    "shade",
    "ushade-df",
    "ushade-plus",
    "ude-df",
    "de",
)

Styles = dict[str, dict[str, Any]]


def styles_for(algorithms: Iterable[str]) -> Styles:
    """Built-in algorithms look the same in every report; others take the looks left over."""
    names = list(dict.fromkeys(algorithms))
    looks = [
        {"color": colour, "linestyle": _DASHES[(lap + place // 4) % 4 if place != 6 else lap]}
        for lap in range(len(_DASHES))
        for place, colour in enumerate(_COLOURS)
    ]
    usual = {name: looks[_USUAL.index(name)] for name in names if name in _USUAL}
    spare = itertools.cycle([look for look in looks if look not in usual.values()])
    return {name: usual.get(name) or next(spare) for name in names}


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    settings: Any = {
        "text.parse_math": False,  # A name with dollar signs stays text.
        "text.usetex": False,
        "font.size": 9,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.titlesize": 9,
        "grid.color": "#e8e8e8",
        "legend.frameon": False,
        "legend.handlelength": 2.6,
        "lines.linewidth": 1.4,
        "pdf.fonttype": 42,
    }
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield
