"""Results from any source, as one frame with a row for each run."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from udejax.analysis.readers.cec_entries import read_entries
from udejax.analysis.readers.cec_names import entry_files, entry_name
from udejax.analysis.readers.coco_logs import index_files, read_logs
from udejax.analysis.readers.csv_table import has_header, read_csv
from udejax.storage.readings import EARLIER, reading_of
from udejax.storage.results import BBOB, LISTS, SCALARS, part_paths, read_part

_RUN = ["suite", "dim", "function", "algorithm", "run"]
_OF_A_FILE = ["reading", "device"]


def load(*sources: str | os.PathLike[str], traces: bool = False) -> pd.DataFrame:
    """Read results into one table with a row for each run.

    A CEC entry is a folder with a file for each problem, and a source may hold many entries. A file
    is text or MATLAB's `.mat` (up to `-v7`), with a column or a row for each run. Its name is like
    `de_5_10.txt`, `de_F5_D30.txt`, `de_D30_S5.txt`, `de_F5_Min_EV.mat` or `de_CEC26_SOP_F5.txt`,
    and means D = 30 if it has no dimension. The number of rows tells the competition:

    - 16 rows are CEC 2020. At D = 10 or 20 they could be another year's, so the entry must also
      have D = 5 or 15, a column of 2020's evaluation counts, or "2020" in the name of the file, its
      folder or the one above. udejax cannot run this suite.
    - 17 rows are CEC 2022, whose last row has the evaluations used.
    - 1,000 rows are CEC 2024 to 2026, on the suite "cec2017". One more row may hold the starting
      errors, which are dropped, or the evaluations used.

    Errors up to 1e-8 count as 0. If a file does not say when a run was solved, the first row that
    shows it solved stands in. For COCO and IOHprofiler, the budget is that of the longest run.

    A CSV file needs the columns `function` and `error`, and may be gzipped. `algorithm` defaults to
    the file's name, and `suite` and `dim` to those of the other sources, if they have just one.
    The text may be up to 256 MiB of UTF-8, UTF-16 or Windows-1252, with decimal commas, titles and
    comments. Ambiguous columns or numbers, NaN, negative errors, repeated runs and rows of totals
    are refused. Algorithms whose names differ even in case stay apart.

    Args:
        *sources: Folders written by `udejax run`, COCO or IOHprofiler, folders of entries of CEC
            2020, 2022 or 2024 to 2026, or CSV files of final errors. If two use one algorithm name
            on the same problem, each source's name is added to it.
        traces: Also read the best point `x` and the `trace_*` columns, which record each run over
            time. Each holds an array in every row.

    Returns:
        A frame with the columns `suite`, `function`, `dim`, `algorithm`, `run`, `evaluations`,
        `error`, `budget`, `seed` and `past_capacity`. BBOB runs add `instance`,
        `target_evaluations` and `target_errors`. Files that say which device made them, such as
        "cpu", add `device`.

    Raises:
        FileNotFoundError: A source does not exist.
        ValueError: A source holds no results, or could be read only by guessing.

    Example:
        >>> from udejax.analysis import load
        >>> load("results")[["suite", "function", "algorithm", "run", "error"]].round(2)
             suite  function algorithm  run  error
        0  cec2022         1    ushade    0   0.00
        1  cec2022         1    ushade    1   0.00
        2  cec2022         4    ushade    0   4.97
        3  cec2022         4    ushade    1   1.99
    """
    paths = list({Path(source).resolve(): Path(source) for source in sources}.values())
    if not paths:
        raise ValueError("Name at least one folder or file of results")
    columns = [*SCALARS, *(LISTS if traces else []), *BBOB]
    frames = [_read(path, columns).reindex(columns=[*columns, *_OF_A_FILE]) for path in paths]
    for name, unknown in (("suite", "unnamed"), ("dim", 0)):
        _fill(frames, paths, name, unknown)
    _name_readings(frames)
    _tell_apart(frames, paths)
    frame = pd.concat(frames, ignore_index=True)[[*columns, "device"]]
    frame = frame.drop(columns=[name for name in (*BBOB, "device") if frame[name].isna().all()])
    frame = frame.astype({"suite": str, "function": int, "dim": int, "run": int})
    # Algorithms stay in the order of their sources, which the report follows.
    place = frame["algorithm"].map({name: i for i, name in enumerate(frame["algorithm"].unique())})
    order = np.lexsort([frame["run"], place, frame["function"], frame["dim"], frame["suite"]])
    return frame.iloc[order].reset_index(drop=True)


def _read(path: Path, columns: list[str]) -> pd.DataFrame:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if path.is_file():
        if path.suffix.lower() == ".parquet":
            return _read_parts([path], columns)
        if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
            raise ValueError(f"{path} is a spreadsheet; save it as CSV")
        is_table = not entry_name(path) or has_header(path)
        return read_csv(path) if is_table else read_entries([path])
    frame = _read_folder(path, columns)
    if frame is not None:
        return frame
    folders = [folder for folder in sorted(path.iterdir()) if folder.is_dir()]
    inner = [_read_folder(folder, columns) for folder in folders]
    if all(frame is None for frame in inner):
        raise ValueError(
            f"{path} holds no results: no .parquet, .info, IOHprofiler_*.json, "
            "<name>_<function>_<dim>.txt or <name>_F<function>_Min_EV.txt files"
        )
    return _once_each(pd.concat(inner, ignore_index=True), path)


def _read_folder(folder: Path, columns: list[str]) -> pd.DataFrame | None:
    frames = []
    if parts := part_paths(folder):
        frames.append(_read_parts(parts, columns))
    if indices := index_files(folder):
        frames.append(read_logs(indices))
    if entries := list(entry_files(folder)):
        frames.append(read_entries(entries))
    return _once_each(pd.concat(frames, ignore_index=True), folder) if frames else None


def _read_parts(paths: list[Path], columns: list[str]) -> pd.DataFrame:
    parts = [read_part(path, columns) for path in paths]
    frame = pa.concat_tables([part.table for part in parts], promote_options="default").to_pandas()
    sizes = [len(part.table) for part in parts]
    frame["reading"] = np.repeat([reading_of(part.settings) for part in parts], sizes)
    frame["device"] = np.repeat(np.array([part.device for part in parts], object), sizes)
    return frame.sort_values("algorithm", kind="stable")


def _once_each(frame: pd.DataFrame, source: Path) -> pd.DataFrame:
    """Drop copies of a run, as a file copied twice gives; refuse two runs under one number."""
    frame = frame.drop_duplicates([*_RUN, "error", "evaluations"])
    if (twice := frame[frame.duplicated(_RUN)]).size:
        suite, dim, function, algorithm, run = twice.iloc[0][_RUN]
        raise ValueError(
            f"{source} holds two different results for run {run} of {algorithm!r} on {suite} "
            f"F{function}, D = {dim}; give them as separate sources"
        )
    return frame


def _fill(frames: list[pd.DataFrame], paths: list[Path], name: str, unknown: str | int) -> None:
    """A CSV without a suite or dim column takes the one that all other sources have."""
    known = {value for frame in frames for value in frame[name].dropna().unique()}
    for frame, path in zip(frames, paths, strict=True):
        if frame[name].isna().all():
            if len(known) > 1:
                raise ValueError(
                    f"{path} needs a {name} column, since the other results have several"
                )
            frame[name] = next(iter(known), unknown)


def _name_readings(frames: list[pd.DataFrame]) -> None:
    """Where one name has runs under several readings of the paper, mark all but the latest."""
    both = pd.concat([frame[["algorithm", "reading"]] for frame in frames])
    latest = both.groupby("algorithm")["reading"].max()
    for frame in frames:
        earlier = frame["reading"] < frame["algorithm"].map(latest)
        for place, reading in enumerate(EARLIER):
            frame.loc[earlier & (frame["reading"] == place), "algorithm"] += reading.mark


def _tell_apart(frames: list[pd.DataFrame], paths: list[Path]) -> None:
    """Where two sources use one name on the same problem, add each source to the name."""
    cells = pd.concat(frame[_RUN[:-1]].drop_duplicates() for frame in frames)
    shared = set(cells[cells.duplicated()]["algorithm"])
    short = len({path.name for path in paths}) == len(paths)
    for frame, path in zip(frames, paths, strict=True):
        renamed = {name: f"{name} [{path.name if short else path}]" for name in shared}
        frame["algorithm"] = frame["algorithm"].replace(renamed)
