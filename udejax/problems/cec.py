"""The problems of the CEC suites."""

import functools
import os
from pathlib import Path
from typing import Any

from jax import Array

from udejax.problems.data import find_folder, read_placements
from udejax.problems.problem import Problem
from udejax.problems.suites import SUITES
from udejax.problems.transforms import Composition, Hybrid, Placement, parts_of

Folder = str | os.PathLike[str] | None


def cec2014(function: int, dim: int, *, data: Folder = None) -> Problem:
    """Return a function of the CEC 2014 suite (Liang, Qu and Suganthan, 2013).

    Args:
        function: The function's number, from 1 to 30.
        dim: The number of variables: 2, 10, 20, 30, 50 or 100. Functions 17 to 22, 29 and 30 do
            not exist at 2.
        data: A folder of the organisers' input files. By default it is the one that the variable
            UDEJAX_CEC_DATA names, or else the one that the `cec` extra installs.

    Returns:
        A `Problem` in the box from -100 to 100.

    Raises:
        FileNotFoundError: The input files cannot be found.

    Example:
        >>> from udejax.problems import cec2014
        >>> cec2014(9, dim=10)
        Problem(suite='cec2014', function=9, dim=10, optimum=900.0, instance=None)
    """
    return suite_problem("cec2014", function, dim, data)


def cec2017(function: int, dim: int, *, data: Folder = None) -> Problem:
    """Return a function of the CEC 2017 suite (Awad and others, 2016).

    It follows the organisers' C code where that differs from their report. F6, F8 and the hybrids
    have the quirks that `cec2022` lists.

    Args:
        function: The function's number: 1, or 3 to 30.
        dim: The number of variables: 10, 30, 50 or 100.
        data: A folder of the organisers' input files. By default it is the one that the variable
            UDEJAX_CEC_DATA names, or else the one that the `cec` extra installs.

    Returns:
        A `Problem` in the box from -100 to 100.

    Raises:
        FileNotFoundError: The input files cannot be found.

    Example:
        >>> from udejax.problems import cec2017
        >>> cec2017(5, dim=30)
        Problem(suite='cec2017', function=5, dim=30, optimum=500.0, instance=None)
    """
    return suite_problem("cec2017", function, dim, data)


def cec2022(function: int, dim: int, *, data: Folder = None) -> Problem:
    """Return a function of the CEC 2022 suite (Kumar and others, 2021).

    It follows the organisers' C code where that differs from their report: F3 is Schaffer's F7
    unrotated, F4 does not round, the Schaffer part of F7 reads the start of the permuted vector,
    and Levy uses `w = 1 + z / 4`.

    Args:
        function: The function's number, from 1 to 12.
        dim: The number of variables: 2, 10 or 20. The hybrid functions, 6 to 8, do not exist at 2.
        data: A folder of the organisers' input files. By default it is the one that the variable
            UDEJAX_CEC_DATA names, or else the one that the `cec` extra installs.

    Returns:
        A `Problem` in the box from -100 to 100.

    Raises:
        FileNotFoundError: The input files cannot be found.

    Example:
        >>> from udejax.problems import cec2022
        >>> cec2022(1, dim=10)
        Problem(suite='cec2022', function=1, dim=10, optimum=300.0, instance=None)
    """
    return suite_problem("cec2022", function, dim, data)


def defined_functions(suite: str, dim: int) -> list[int]:
    """The functions that exist at a dimension: two coordinates are too few for a hybrid."""
    if dim not in SUITES[suite].dims:
        raise ValueError(f"{suite} has dimensions {SUITES[suite].dims}, not {dim!r}")
    forms = SUITES[suite].forms
    return [
        number for number in forms if dim > 2 or Hybrid not in map(type, parts_of(forms[number]))
    ]


def suite_problem(suite: str, function: int, dim: int, data: Folder = None) -> Problem:
    if function not in SUITES[suite].forms:
        listed = "1 and 3 to 30" if suite == "cec2017" else f"1 to {len(SUITES[suite].forms)}"
        raise ValueError(f"{suite} has functions {listed}, not {function!r}")
    if function not in defined_functions(suite, dim):
        raise ValueError(
            f"{suite} does not define function {function} at dimension {dim}, "
            f"only {defined_functions(suite, dim)}"
        )
    return _load(suite, int(function), int(dim), find_folder(SUITES[suite].year, data))


@functools.cache
def _load(suite: str, function: int, dim: int, folder: Path) -> Problem:
    form = SUITES[suite].forms[function]
    parts = parts_of(form)
    placements = read_placements(folder, function, dim, len(parts), Hybrid in map(type, parts))
    blend: Any = form if isinstance(form, Composition) else functools.partial(_alone, form)
    return Problem(suite, function, dim, SUITES[suite].optima[function], blend, placements)


def _alone(form: Any, x: Array, placements: list[Placement]) -> Array:
    return form(x, placements[0])
