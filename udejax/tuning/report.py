"""`udejax report study`: one self-contained page, made from the log as it stands."""

import base64
import io
from collections import defaultdict
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from udejax.analysis.style import house_style
from udejax.storage.files import atomic
from udejax.support.text import read_text
from udejax.tuning import figures
from udejax.tuning.importance import importance
from udejax.tuning.measurements import Measurement, read_measurements
from udejax.tuning.records import Records
from udejax.tuning.study import LOG, Study, load, study_of

_MOST_BEST, _MOST_FRONT, _MOST_CAUSES = 5, 200, 30


def report(folder: Path, out: Path) -> Path:
    """Changes nothing of the study, so a run may be in progress."""
    stored = load(folder)
    study = study_of(**stored["problem"])
    rows = _logged(folder / LOG, study)
    records = Records(folder)
    records.refresh()
    valued = {i: row.values for i, row in enumerate(rows) if row.values}
    feasible = {i: values for i, values in valued.items() if not study.goals.violation(values)}
    leaders = study.goals.leaders({}, feasible)
    signs, has_front = study.goals.shown_signs, len(study.goals.signs) > 1
    ranked = sorted(
        leaders if has_front else feasible or valued,
        key=lambda i: (study.goals.violation(valued[i]), study.goals.minimised(valued[i])),
    )
    goals = np.full((len(rows), len(signs)), np.nan)
    for i, values in valued.items():
        goals[i] = study.goals.shown(values)
    masks = (np.isin(np.arange(len(rows)), list(each)) for each in (feasible, leaders))
    table = figures.Evaluations([row.point for row in rows], goals, *masks)
    others = [s.name for s in study.sources if s.name not in signs and not study.is_list(s.name)]
    with house_style():
        sections = [_section(study, table, i) for i in range(len(signs) if valued else 0)]
        front = _png(figures.plot_front(table, list(signs))) if has_front and valued else None
    template = resources.files("udejax.tuning").joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.filters["cell"] = lambda value: f"{value:.7g}" if type(value) is float else value
    html = environment.from_string(template).render(
        name=folder.resolve().name,
        stored=stored,
        study=study,
        count=len(rows),
        measured=sum(bool(record.origin) for record in records.all.values()),
        failed=len(rows) - len(valued),
        infeasible=len(valued) - len(feasible),
        has_feasible=bool(feasible),
        front=front,
        front_size=len(leaders),
        heading=[*signs, *others, *(variable.name for variable in study.variables)],
        best=[
            (
                [*goals[i].tolist(), *map(valued[i].get, others), *rows[i].point.values()],
                _folder(rows[i], records),
            )
            for i in ranked[: _MOST_FRONT if has_front else _MOST_BEST]
        ],
        sections=sections,
        failures=_failures(rows, records),
        most_causes=_MOST_CAUSES,
    )
    out.mkdir(parents=True, exist_ok=True)
    with atomic(out / "report.html") as file:
        file.write(html.encode(errors="replace"))
    return out / "report.html"


def _logged(path: Path, study: Study) -> list[Measurement]:
    if not path.exists():
        return []
    text = read_text(path)
    rows = read_measurements(
        path, study, text[: text.rfind("\n") + 1]
    )  # A row may be half written.
    for row in rows:
        if outside := [v.name for v in study.variables if not v.holds(row.point[v.name])]:
            raise ValueError(f"{path}, line {row.line}: {outside[0]} is outside the study's range")
    return rows


def _section(study: Study, table: figures.Evaluations, column: int) -> dict[str, Any]:
    name, sign = list(study.goals.shown_signs.items())[column]
    rows = np.flatnonzero(~np.isnan(table.goals[:, column]))
    points = [table.points[row] for row in rows]
    return {
        "name": name,
        "history": _png(figures.plot_history(table, column, name, sign)),
        "variables": _png(figures.plot_variables(table, column, name, study.variables)),
        "importance": importance(study.variables, points, table.goals[rows, column]),
    }


def _failures(rows: list[Measurement], records: Records) -> list[dict[str, Any]]:
    """By cause, the commonest first."""
    causes = defaultdict(list)
    for row in rows:
        if not row.values:
            causes[row.error or "no value"].append(row)
    return [
        {
            "cause": cause,
            "count": len(own),
            "point": own[0].point,
            "folder": _folder(own[0], records),
        }
        for cause, own in sorted(causes.items(), key=lambda each: -len(each[1]))
    ]


def _folder(row: Measurement, records: Records) -> str:
    number = row.others.get("evaluation", "")
    is_kept = number.isdecimal() and records.folder(int(number)).exists()
    return f"evaluations/{records.folder(int(number)).name}" if is_kept else ""


def _png(figure: Figure) -> str:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=150)
    return base64.b64encode(content.getvalue()).decode()
