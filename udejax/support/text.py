"""Reading users' text files, however their editor or spreadsheet saved them."""

import gzip
import zlib
from pathlib import Path

_MOST_BYTES = 256 * 2**20


def read_text(path: Path) -> str:
    """The text with `\\n` line ends, from UTF-8, UTF-16 or a Western code page."""
    import ftfy

    try:
        with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
        if len(raw) > _MOST_BYTES:
            raise ValueError(f"{path}: the text is over the limit of {_MOST_BYTES >> 20} MiB")
        text = ftfy.guess_bytes(raw)[0]
    except (gzip.BadGzipFile, EOFError, zlib.error, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
