"""A number in a ROS message, from a bag or from a running node."""

from __future__ import annotations

import array
import dataclasses
import numbers
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .columns import nearest

_STEP = re.compile(r"\.(\w+)|\[([^\]]+)\]")
_ARRAYS = list, np.ndarray, array.array


def numbers_in(value: Any, prefix: str = "") -> Iterator[str]:
    """The names of a message's numbers, with the first entries of each array."""
    if isinstance(value, _ARRAYS):
        for i, entry in enumerate(value[:16]):
            yield from numbers_in(entry, f"{prefix}[{i}]")
    elif isinstance(value, numbers.Real):
        yield prefix
    else:
        own = [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        for name in own or getattr(value, "get_fields_and_field_types", list)():
            yield from numbers_in(getattr(value, name), f"{prefix}.{name}".lstrip("."))


def _labels(entries: Any, owners: Sequence[Any]) -> list[str]:
    """The names of an array's entries: their frames, or the joints that a message lists."""
    for field in ("child_frame_id", "name"):
        if len(entries) and isinstance(getattr(entries[0], field, None), str):
            return [getattr(entry, field).lstrip("/") for entry in entries]
    lists = (getattr(o, f, None) for o in owners[::-1] for f in ("name", "names", "joint_names"))
    return next((names for names in lists if isinstance(names, list)), [])


class Sample(NamedTuple):
    value: float
    # In nanoseconds, or zero.
    stamp: int
    # The field's name with an index for each entry.
    plain: str


class Field:
    """It remembers the joints and the frames that it has seen, so that none are mixed."""

    def __init__(self, topic: str, name: str) -> None:
        self.topic, self.name = topic, name
        self.steps = [a or b.strip("'\" ") for a, b in _STEP.findall(f".{name}")]
        if _STEP.sub("", f".{name}"):
            raise ValueError(f"{name!r} must read like pose.position.x or position[elbow]")
        self._meant, self.seen = set[tuple[str, ...]](), set[str]()

    def read(self, message: Any) -> Sample | None:
        """None from a message without the entry."""
        path, meant, plain = [message], list[str](), ""
        for step in self.steps:
            if not isinstance(part := path[-1], _ARRAYS):
                path.append(getattr(part, step, None))
                plain += f".{step}"
                continue
            self.seen.update(labels := _labels(part, path))
            if re.fullmatch(r"-?[0-9]+", step):
                at = int(step) + len(part) * (int(step) < 0)
            else:
                at = next(
                    (i for i, n in enumerate(labels) if n.lstrip("/") == step.lstrip("/")), -1
                )
            if not 0 <= at < len(part):
                return None
            parent = getattr(getattr(part[at], "header", None), "frame_id", "").lstrip("/")
            meant += [f"{label} in {parent}" if parent else label for label in labels[at : at + 1]]
            path.append(part[at])
            plain += f"[{at}]"
        if not isinstance(path[-1], numbers.Real | np.bool_):
            cause = nearest(self.name, numbers_in(message))
            raise ValueError(f"the topic {self.topic} has no number {self.name!r}; {cause}")
        self._meant.add(tuple(meant))
        if len(known := self._meant - {()}) > 1:
            both = " and ".join(sorted(map("/".join, known)))
            raise ValueError(
                f"{self.topic}.{self.name} is by turns {both}; "
                "pick an entry by its name, as in position[elbow] or transforms[base_link]"
            )
        headers = [part.header for part in path if hasattr(part, "header")]
        stamp: Any = getattr(headers[-1], "stamp", None) if headers else None
        ticks = stamp.sec * 10**9 + stamp.nanosec if hasattr(stamp, "sec") else 0
        return Sample(float(path[-1]), ticks, plain[1:])
