"""From a control to the messages that carry it."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from .._logs import Field, split_topic


def _put(message: Any, field: Field, value: float) -> None:
    """An array grows to the entry. One that is picked by name joins the message's joints."""
    *path, last = field.steps
    owners = [message]
    for step in path:
        owners.append(getattr(owners[-1], step))
    if hasattr(owners[-1], "get_fields_and_field_types"):
        if not isinstance(getattr(owners[-1], last), float):
            raise TypeError(f"{field.name} is not a floating-point number")
        setattr(owners[-1], last, float(value))
        return
    if last.isdigit():
        at = int(last)
    else:
        names = message.name if hasattr(message, "name") else message.joint_names
        names += [last] * (last not in names)
        at = names.index(last)
    for _ in range(at + 1 - len(owners[-1])):
        owners[-1].append(0.0)
    owners[-1][at] = float(value)


class Commands:
    """`targets` has each control's "topic.field", and `kinds` each topic's class."""

    def __init__(self, targets: Mapping[str, Any], kinds: Mapping[str, Any]) -> None:
        for name, target in targets.items():
            if not isinstance(target, str):
                raise ValueError(
                    f'the control {name} needs a field to be sent in: "topic.field" in columns, '
                    "and not a function"
                )
        self._fields = [Field(*split_topic(target, kinds)) for target in targets.values()]
        self._kinds = {field.topic: kinds[field.topic] for field in self._fields}
        self.topics = list(self._kinds)
        for field in self._fields:
            field.read(kinds[field.topic]())
        # Each control must come back from its field, which two in one field would not.
        numbers = range(1, len(targets) + 1)
        try:
            sent = self.messages(numbers)
        except (AttributeError, TypeError, IndexError, AssertionError) as error:
            raise ValueError(
                f"the controls can't be sent in {list(targets.values())}: {error}"
            ) from None
        for topic in sent:
            named = [
                f.steps
                for f in self._fields
                if f.topic == topic and re.search(r"\[\D.*\]$", f.name)
            ]
            if len({tuple(s[:-1]) for s in named}) * len({s[-1] for s in named}) > len(named):
                raise ValueError(f"{topic} would send a zero for a joint that has no control there")
        for name, field, number in zip(targets, self._fields, numbers, strict=True):
            found = field.read(sent[field.topic])
            if found is None or not math.isclose(found.value, number):
                raise ValueError(f"the control {name} has no field of its own in {targets[name]}")

    def messages(self, control: Sequence[float], stamp: Any = None) -> dict[str, Any]:
        made = {topic: kind() for topic, kind in self._kinds.items()}
        for field, value in zip(self._fields, control, strict=True):
            _put(made[field.topic], field, value)
        for message in made.values():
            if stamp is not None and hasattr(message, "header"):
                message.header.stamp = stamp
        return made
