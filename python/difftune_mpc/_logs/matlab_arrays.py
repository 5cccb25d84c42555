"""Run as a program: writes the vectors of a MATLAB file to standard output, as an `.npz`.

SciPy's reader can crash on a damaged file, so it gets a process of its own.
"""

from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np


def _vectors(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A struct's fields are "name.field", and a matrix's signals "name[0]" and so on."""
    if isinstance(value, dict):
        for field, part in value.items():
            yield from _vectors(f"{name}.{field}".lstrip("."), part)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.size > 1:
        if value.ndim == 1:
            yield name, value
        elif value.ndim == 2:
            for i, signal in enumerate(value.T if len(value) >= value.shape[1] else value):
                yield f"{name}[{i}]", signal


def main(path: str) -> None:
    from scipy.io import loadmat

    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("error")
        loaded = loadmat(file, simplify_cells=True)
    found = dict(_vectors("", {name: v for name, v in loaded.items() if not name.startswith("__")}))
    np.savez(archive := io.BytesIO(), np.array(list(found), str), *found.values())
    sys.stdout.buffer.write(archive.getbuffer())


if __name__ == "__main__":
    main(sys.argv[1])
