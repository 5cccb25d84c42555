"""Reading and writing files without ever losing one."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from pathlib import Path

from .._core import LIMITS

PathLike = str | os.PathLike[str]


def as_path(name: str, path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name} must be a path, got {path!r}")
    return Path(path)


def read_limited(path: Path) -> bytes:
    limit = LIMITS["file_bytes"]
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        # A pipe or a device has no size, and may have no end.
        data = b"" if size > limit else file.read(size or limit + 1)
    if max(size, len(data)) > limit:
        raise ValueError(f"{path}: the file exceeds the size limit of {limit >> 20} MiB")
    return data


def has_content(path: Path) -> bool:
    """Whether there is something to lose at `path`, whose folder must exist."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"the folder of {path} does not exist")
    return path.exists() and path.stat().st_size > 0


def _copy_permissions(old: Path, new: Path) -> None:
    """The mode, and the group and the owner as far as this user may set them."""
    if not old.exists():
        return
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.stat().st_gid), (old.stat().st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(new, owner, group)
    # Some file systems have no modes to set.
    with contextlib.suppress(OSError):
        shutil.copymode(old, new)


def _sync_folder(folder: Path) -> None:
    """Makes a new name last through a power cut. Windows and some file systems refuse that."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_atomically(path: Path, data: bytes) -> None:
    """After a crash at any moment, `path` holds either its old content or all of the new."""
    if len(data) > LIMITS["file_bytes"]:
        raise ValueError(
            f"{path}: the file would exceed the size limit of {LIMITS['file_bytes'] >> 20} MiB"
        )
    path = path.resolve()
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            _copy_permissions(path, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        _sync_folder(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def not_overwritten(cause: object) -> ValueError:
    return ValueError(f"{cause}. It was not overwritten: remove it, or choose another path")
