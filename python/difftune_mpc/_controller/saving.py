"""A controller as a file."""

from __future__ import annotations

from pathlib import Path

from .._core import DiffMPC
from .._support import (
    PathLike,
    as_path,
    has_content,
    not_overwritten,
    read_limited,
    write_atomically,
)


def load_controller(path: PathLike) -> DiffMPC:
    data = read_limited(as_path("path", path))
    try:
        mpc = DiffMPC._from_json(data)
        # The Python side makes its own checks, which must not wait for the first use.
        _ = mpc.model
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return mpc


def check_replaceable(path: Path) -> None:
    """Only a controller that this release can read may be replaced by another."""
    if has_content(path):
        try:
            load_controller(path)
        except ValueError as error:
            raise not_overwritten(error) from None


def save_controller(mpc: DiffMPC, path: PathLike) -> None:
    check_replaceable(as_path("path", path))
    write_atomically(Path(path), mpc._to_json())


def unpickle_controller(data: bytes) -> DiffMPC:
    """Pickles refer to this function by its name and its module."""
    return DiffMPC._from_json(data)
