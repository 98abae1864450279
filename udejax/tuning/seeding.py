"""The points that a search is given first: measurements, starting points, and what a kill left."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from udejax.tuning.measurements import Measurement, read_measurements, setting
from udejax.tuning.records import Record, Records, key_of
from udejax.tuning.study import LOG, Study, is_study
from udejax.tuning.variables import RESERVED, Point


def read_seeds(tables: list[str], study: Study, say: Callable[[str], None]) -> list[Record]:
    """A record for each distinct point in range. One with no outcome is still to be measured."""
    groups: dict[tuple[Any, ...], list[tuple[Path, Measurement]]] = {}
    for path in map(Path, tables):
        path = path / LOG if is_study(path) else path
        rows = read_measurements(path, study)
        for row in _in_range(path, rows, study, say):
            groups.setdefault(key_of(row.point), []).append((path, row))
        if unused := [name for name in rows[0].others if name and name not in RESERVED]:
            say(f"{path}: these columns are not used: {', '.join(unused)}")
    seeds = [_merged(group, study) for group in groups.values()]
    if repeated := sum(len(group) > 1 for group in groups.values()):
        say(f"{repeated} point(s) were measured more than once, and get the mean")
    if blank := sum(not (seed.values or seed.error) for seed in seeds):
        say(f"{blank} point(s) have no value, so the program is run there first")
    for name in study.goals.residuals:
        if len({len(seed.values[name]) for seed in seeds if seed.values}) > 1:
            raise ValueError(f"The rows of {', '.join(tables)} differ in the length of {name}")
    return seeds


def read_start(given: dict[str, str], study: Study) -> Point:
    if set(given) != (names := {each.name for each in study.variables}):
        raise ValueError(f"--start needs a value for each of {', '.join(sorted(names))}, no more")
    point = {}
    for variable in study.variables:
        try:
            point[variable.name] = setting(variable, given[variable.name])
            if not variable.holds(point[variable.name]):
                raise ValueError(f"it is outside {variable}")
        except ValueError as error:
            raise ValueError(f"--start {variable.name}={given[variable.name]}: {error}") from None
    return point


def unseen(records: Records, seen: set[tuple[Any, ...]], retries: int) -> list[Record]:
    """The finished records whose points the search has not `seen`, one for each point."""
    found = {}
    for record in records.all.values():
        if (key := key_of(record.point)) in seen or key in found:
            continue
        attempts = records.at(record.point)
        # A program that was killed may have died with the run, through no fault of its point.
        failed = [each for each in attempts if each.error and not each.is_killed]
        is_final = len(failed) > retries or any(each.origin for each in failed)
        if finished := [each for each in attempts if each.values] or (failed if is_final else []):
            found[key] = finished[-1]
    return list(found.values())


def _in_range(
    path: Path, rows: list[Measurement], study: Study, say: Callable[[str], None]
) -> list[Measurement]:
    kept, faults = [], []
    for row in rows:
        if outside := [each for each in study.variables if not each.holds(row.point[each.name])]:
            name = outside[0].name
            faults.append(f"line {row.line} has {name} = {row.point[name]}, not in {outside[0]}")
        else:
            kept.append(row)
    if not kept:
        raise ValueError(": ".join([f"{path} has no row that can be used", *faults[:1]]))
    if faults:
        say(f"{path}: {len(faults)} row(s) are out of range and left out; {faults[0]}")
    return kept


def _merged(group: list[tuple[Path, Measurement]], study: Study) -> Record:
    path, first = group[0]
    if not (measured := [row.values for _, row in group if row.values]):
        error = next((row.error for _, row in group if row.error), None)
        return Record(0, first.point, None, error, str(path))
    names = [each.name for each in study.sources if all(each.name in row for row in measured)]
    means = {name: np.mean([row[name] for row in measured], axis=0).tolist() for name in names}
    return Record(0, first.point, means, None, str(path))
