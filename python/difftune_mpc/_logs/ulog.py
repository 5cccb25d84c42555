"""Columns from a PX4 ULog, through pyulog."""

from __future__ import annotations

import contextlib
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._support import check
from .columns import Column, nearest, split_topic


class _Watched(io.BufferedReader):
    """Notes whether the file ended within a message, which pyulog passes over in silence."""

    cut = False

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        # A message has a head of three bytes, so a whole file ends where one of those would be.
        self.cut |= len(data) < (size or 0) and (bool(data) or size != 3)
        return data


def _parsed(path: Path, topics: list[str] | None) -> tuple[dict[str, Any], bool]:
    """Each topic's fields, with "topic.1" for a second instance; and whether the file is whole."""
    pyulog = check.extra("pyulog", "logs")
    with _Watched(io.FileIO(path)) as file, contextlib.redirect_stdout(io.StringIO()):
        try:
            log = pyulog.ULog(file, topics)
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(f"the file is truncated, damaged or no ULog ({error})") from None
    found = {f"{d.name}.{d.multi_id}": d.data for d in log.data_list}
    found |= {d.name: d.data for d in log.data_list if d.multi_id == 0}
    return found, not (file.cut or log.file_corruption)


def read_ulog(path: Path, names: Sequence[str], in_part: bool) -> dict[str, Column]:
    """With `in_part`, the file may be cut off."""
    wanted = [name.split(".")[0] for name in names]
    topics, whole = _parsed(path, wanted)
    if not whole and not (in_part and topics):
        raise ValueError("the file is truncated or damaged; pass window= to read a part of it")
    if any(name not in topics and f"{name}.1" not in topics for name in wanted):
        topics = _parsed(path, None)[0]
    columns = {}
    for name in names:
        topic, field = split_topic(name, topics)
        if field not in (data := topics[topic]):
            raise ValueError(f"the topic {topic} has no field {field!r}; {nearest(field, data)}")
        values = np.asarray(data[field], dtype=float)
        place, times = list(data).index(field), data["timestamp"] / 1e6
        columns[name] = Column(str(path), place, times, values, has_blanks=False)
    return columns
