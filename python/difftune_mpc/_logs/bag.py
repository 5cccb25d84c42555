"""Columns from a ROS 1 or ROS 2 bag, through rosbags."""

from __future__ import annotations

import contextlib
import dataclasses
import importlib
import numbers
import re
import warnings
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._support import check
from .columns import Column, nearest, split_topic
from .stamps import reconciled

_STEP = re.compile(r"\.(\w+)|\[([^\]]+)\]")


def _fields(value: Any, prefix: str = "") -> Iterator[str]:
    """The names of a message's numbers, with the first entries of each array."""
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from _fields(getattr(value, field.name), f"{prefix}.{field.name}".lstrip("."))
    elif isinstance(value, list | np.ndarray):
        for i, entry in enumerate(value[:16]):
            yield from _fields(entry, f"{prefix}[{i}]")
    elif isinstance(value, numbers.Real):
        yield prefix


def _labels(entries: Any, owners: Sequence[Any]) -> list[str]:
    """The names of an array's entries: their frames, or the joints that a message lists."""
    for field in ("child_frame_id", "name"):
        if len(entries) and isinstance(getattr(entries[0], field, None), str):
            return [getattr(entry, field).lstrip("/") for entry in entries]
    lists = (getattr(o, f, None) for o in owners[::-1] for f in ("name", "names", "joint_names"))
    return next((names for names in lists if isinstance(names, list)), [])


class _Field:
    """The samples of one number of a topic."""

    def __init__(self, topic: str, field: str) -> None:
        self.topic, self._field, self.place = topic, field, 0
        self._steps = [a or b.strip("'\" ") for a, b in _STEP.findall(f".{field}")]
        if _STEP.sub("", f".{field}"):
            raise ValueError(f"{field!r} must read like pose.position.x or position[elbow]")
        self.values, self.received, self.stamped = array("d"), array("q"), array("q")
        self._meant, self._named = set[tuple[str, ...]](), set[str]()

    def add(self, message: Any, time: int) -> None:
        """A message without the entry adds nothing."""
        path, meant, plain = [message], list[str](), ""
        for step in self._steps:
            if not isinstance(part := path[-1], list | np.ndarray):
                path.append(getattr(part, step, None))
                plain += f".{step}"
                continue
            self._named.update(labels := _labels(part, path))
            if re.fullmatch(r"-?[0-9]+", step):
                at = int(step) + len(part) * (int(step) < 0)
            else:
                at = next(
                    (i for i, n in enumerate(labels) if n.lstrip("/") == step.lstrip("/")), -1
                )
            if not 0 <= at < len(part):
                return
            parent = getattr(getattr(part[at], "header", None), "frame_id", "").lstrip("/")
            meant += [f"{label} in {parent}" if parent else label for label in labels[at : at + 1]]
            path.append(part[at])
            plain += f"[{at}]"
        if not isinstance(path[-1], numbers.Real | np.bool_):
            cause = nearest(self._field, _fields(message))
            raise ValueError(f"the topic {self.topic} has no number {self._field!r}; {cause}")
        self._meant.add(tuple(meant))
        if len(known := self._meant - {()}) > 1:
            both = " and ".join(sorted(map("/".join, known)))
            raise ValueError(
                f"{self.topic}.{self._field} is by turns {both}; "
                "pick an entry by its name, as in position[elbow] or transforms[base_link]"
            )
        if not self.values:
            self.place = [*_fields(message), plain[1:]].index(plain[1:])
        headers = [part.header for part in path if hasattr(part, "header")]
        stamp = getattr(headers[-1], "stamp", None) if headers else None
        self.stamped.append(
            stamp.sec * 10**9 + stamp.nanosec if hasattr(stamp, "sec") and stamp else 0
        )
        self.received.append(time)
        self.values.append(float(path[-1]))

    def check(self) -> None:
        if not self.values and self._named:
            raise ValueError(
                f"no message of {self.topic} has {self._field!r}; its entries are named "
                f"{sorted(self._named)[:20]}"
            )


def _read(readers: Sequence[Any], path: Path, names: Sequence[str]) -> dict[str, Column]:
    topics = {topic for reader in readers for topic in reader.topics}
    fields = {name: _Field(*split_topic(name, topics)) for name in names}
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
