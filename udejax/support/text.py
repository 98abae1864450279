"""Reading users' text files, however their editor or spreadsheet saved them."""

import codecs
import contextlib
import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_MOST_BYTES = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, fallback: str | None = None) -> str:
    """The text with `\\n` line ends. `fallback` is the encoding of a file that is not Unicode."""
    raw = _read_bytes(path)
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError as error:
        text = _in_code_page(path, raw, error.start, fallback)
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _in_code_page(path: Path, raw: bytes, failed_at: int, encoding: str | None) -> str:
    # Where other letters are valid UTF-8, the file is damaged or joined from two encodings.
    # Three such letters in a row are another script, in a code page that cannot be told.
    western = raw.decode("utf-8", "ignore").isascii() and not re.search(rb"[\x80-\xff]{3}", raw)
    if encoding and _encoding(raw) == "utf-8" and (western or encoding == "latin-1"):
        with contextlib.suppress(UnicodeDecodeError):
            return raw.decode(encoding)
    line = raw.count(b"\n", 0, failed_at) + 1
    raise ValueError(f"{path}, line {line}: the text is not UTF-8 or UTF-16; save it as UTF-8")


def _read_bytes(path: Path) -> bytes:
    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    if len(raw) > _MOST_BYTES:
        raise ValueError(f"{path}: the text is larger than the limit of {_MOST_BYTES >> 20} MiB")
    return raw


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows itself by the zero half of each ASCII character.
    head = raw[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def inert(cell: Any) -> Any:
    """A CSV cell that no spreadsheet takes for a formula."""
    is_risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_risky else cell


def csv_lines(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The number and the stripped cells of each line that is not blank."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}") from None
