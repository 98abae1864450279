import io
import zipfile

import numpy as np

from udejax.storage import npz


def test_empty_rows_take_no_room_and_every_bit_comes_back():
    store = np.full((5000, 300), np.nan)
    store[:20], store[20], store[21] = np.random.default_rng(0).random((20, 300)), 0.0, -0.0
    arrays = {"store": store, "unit": np.eye(1000), "text": np.array("a"), "none": np.zeros((0, 3))}
    npz.write(file := io.BytesIO(), arrays)
    assert file.tell() < 200_000
    for name, array in arrays.items():
        found = npz.read(zipfile.ZipFile(file), f"{name}.npy")
        assert (found.shape, found.tobytes()) == (array.shape, array.tobytes())
