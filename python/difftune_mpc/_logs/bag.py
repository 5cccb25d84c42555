"""Columns from a ROS 1 or ROS 2 bag, through rosbags."""

from __future__ import annotations

import dataclasses
import importlib
import math
import numbers
import re
from array import array
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._support import check
from .columns import Column, nearest, split_topic

SUFFIXES = (".bag", ".db3", ".mcap")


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


def _value(message: Any, steps: Sequence[str]) -> float:
    """NaN where an array is too short in this message."""
    try:
        for step in steps:
            message = message[int(step)] if step.isdigit() else getattr(message, step)
    except IndexError:
        return math.nan
    if not isinstance(message, numbers.Real | np.bool_):
        raise TypeError
    return float(message)


def _read(reader: Any, path: Path, names: Sequence[str]) -> dict[str, Column]:
    split = {name: split_topic(name, reader.topics) for name in names}
    steps = {name: re.findall(r"\w+", field) for name, (_, field) in split.items()}
    values, places = {name: array("d") for name in names}, dict[str, int]()
    received, stamped = ({topic: array("q") for topic, _ in split.values()} for _ in range(2))
    connections = [c for c in reader.connections if c.topic in received]
    for connection, time, raw in reader.messages(connections):
        message, topic = reader.deserialize(raw, connection.msgtype), connection.topic
        stamp = getattr(getattr(message, "header", None), "stamp", None)
        received[topic].append(time)
        stamped[topic].append(stamp.sec * 10**9 + stamp.nanosec if stamp else 0)
        for name, field in ((n, field) for n, (own, field) in split.items() if own == topic):
            try:
                values[name].append(_value(message, steps[name]))
            except (AttributeError, TypeError):
                cause = nearest(field, _fields(message))
                raise ValueError(f"the topic {topic} has no number {field!r}; {cause}") from None
            if name not in places:
                places[name] = [*_fields(message), field].index(field)
    # The senders' stamps are the better clock, but may be another than the recorder's.
    clock = stamped if all(any(stamps) for stamps in stamped.values()) else received
    first = min((min(times) for times in clock.values() if times), default=0)
    times = {topic: (np.array(ticks) - first) / 1e9 for topic, ticks in clock.items()}
    return {
        name: Column(str(path), places.get(name, 0), times[topic], np.array(values[name]))
        for name, (topic, _) in split.items()
    }


def read_bag(path: Path, names: Sequence[str]) -> dict[str, Column]:
    check.extra("rosbags", "logs")
    types, readers = (importlib.import_module(f"rosbags.{m}") for m in ("typesys", "highlevel"))
    # Older ROS 2 bags hold no definitions of their messages.
    standard = types.get_typestore(types.Stores.LATEST)
    try:
        with readers.AnyReader([path], default_typestore=standard) as reader:
            return _read(reader, path, names)
    except Exception as error:
        if type(error) is ValueError or isinstance(error, MemoryError):
            raise
        # Each storage and compression has errors of its own.
        raise ValueError(f"the bag is truncated, damaged or unreadable ({error!r})") from None
