"""Columns from a ROS 1 or ROS 2 bag, through rosbags."""

from __future__ import annotations

import contextlib
import importlib
import warnings
from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._support import check
from .columns import Column, split_topic
from .messages import Field, numbers_in
from .stamps import reconciled


class _Samples:
    """Of one number of a topic."""

    def __init__(self, topic: str, name: str) -> None:
        self.topic, self._field, self.place = topic, Field(topic, name), 0
        self.values, self.received, self.stamped = array("d"), array("q"), array("q")

    def add(self, message: Any, time: int) -> None:
        if (found := self._field.read(message)) is None:
            return
        if not self.values:
            self.place = [*numbers_in(message), found.plain].index(found.plain)
        self.values.append(found.value)
        self.received.append(time)
        self.stamped.append(found.stamp)

    def check(self) -> None:
        if not self.values and self._field.seen:
            raise ValueError(
                f"no message of {self.topic} has {self._field.name!r}; its entries are named "
                f"{sorted(self._field.seen)[:20]}"
            )


def _read(readers: Sequence[Any], path: Path, names: Sequence[str]) -> dict[str, Column]:
    topics = {topic for reader in readers for topic in reader.topics}
    fields = {name: _Samples(*split_topic(name, topics)) for name in names}
    wanted = {field.topic for field in fields.values()}
    for reader in sorted(readers, key=lambda reader: reader.start_time):
        connections = [c for c in reader.connections if c.topic in wanted]
        for each in connections:
            if each.msgtype not in reader.typestore.fielddefs:
                raise ValueError(
                    f"the bag lacks the definition of {each.msgtype}, the type of {each.topic}; "
                    "convert it to MCAP with `ros2 bag convert` where that type is installed"
                )
        for connection, time, raw in reader.messages(connections) if connections else ():
            message = reader.deserialize(raw, connection.msgtype)
            for field in fields.values():
                if field.topic == connection.topic:
                    field.add(message, time)
    # Fields of the same messages share a clock, which the first of them names.
    clocks, ticks = dict[bytes, str](), {}
    for name, field in fields.items():
        field.check()
        if clocks.setdefault((field.received + field.stamped).tobytes(), name) == name:
            ticks[name] = np.array(field.received), np.array(field.stamped)
    times, notes = reconciled(ticks)
    for note in notes:
        warnings.warn(f"{path}: {note}", RuntimeWarning, stacklevel=5)
    return {
        name: Column(
            str(path),
            field.place,
            times[clocks[(field.received + field.stamped).tobytes()]],
            np.array(field.values),
            has_blanks=False,
        )
        for name, field in fields.items()
    }


def _parts(path: Path) -> list[Path]:
    """A folder that lacks its index stands for the bag's files in it."""
    if not path.is_dir() or (path / "metadata.yaml").exists():
        return [path]
    if not (found := sorted(p for p in path.iterdir() if p.suffix in (".bag", ".db3", ".mcap"))):
        raise ValueError("the folder holds no bag: no metadata.yaml, .db3, .mcap or .bag")
    return found


def read_bag(paths: Sequence[Path], names: Sequence[str]) -> dict[str, Column]:
    """The `paths` are the parts of one recording, in any order."""
    check.extra("rosbags", "logs")
    types, readers = (importlib.import_module(f"rosbags.{m}") for m in ("typesys", "highlevel"))
    # Older ROS 2 bags hold no definitions of their messages.
    standard = types.get_typestore(types.Stores.LATEST)
    try:
        with contextlib.ExitStack() as stack:
            opened = [
                stack.enter_context(readers.AnyReader([part], default_typestore=standard))
                for path in paths
                for part in _parts(path)
            ]
            return _read(opened, paths[0], names)
    except Exception as error:
        if type(error) is ValueError or isinstance(error, MemoryError | Warning):
            raise
        # Each storage and compression has errors of its own.
        raise ValueError(f"the bag is truncated, damaged or unreadable ({error!r})") from None
