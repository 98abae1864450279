"""An .npz file whose size follows what its arrays hold, and not the room that they have."""

import io
import zipfile
from typing import Any

import numpy as np

_SMALL = 2**16
"""In bytes."""
_REPEATS = "repeats/"


def write(file: Any, arrays: dict[str, np.ndarray]) -> None:
    """A store's empty rows are all alike, so each run of equal rows is written once."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            array = np.asarray(array)
            if _is_large(array):
                rows = (
                    np.ascontiguousarray(array).reshape(len(array), -1).view(f"u{array.itemsize}")
                )
                firsts = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
                if len(firsts) < 0.8 * len(array):
                    _add(archive, _REPEATS + name, np.diff(firsts, append=len(array)))
                    array = array[firsts]
            _add(archive, name, array)


def read(archive: zipfile.ZipFile, member: str) -> np.ndarray:
    # Reading each member whole is what makes zipfile check its CRC.
    array = np.load(io.BytesIO(archive.read(member)), allow_pickle=False)
    try:
        archive.getinfo(_REPEATS + member)
    except KeyError:
        return array
    return array.repeat(read(archive, _REPEATS + member), axis=0)


def _is_large(array: np.ndarray) -> bool:
    return array.nbytes > _SMALL and array.dtype.kind in "biuf"


def _add(archive: zipfile.ZipFile, name: str, array: np.ndarray) -> None:
    # Compressing is slow, and pays only for an array such as a unit matrix.
    is_sparse = _is_large(array) and 4 * np.count_nonzero(array) < array.size
    archive.compression, archive.compresslevel = (
        zipfile.ZIP_DEFLATED if is_sparse else zipfile.ZIP_STORED,
        1,
    )
    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
        np.lib.format.write_array(member, array, allow_pickle=False)
