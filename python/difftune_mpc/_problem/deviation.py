"""How far a state is from its reference, where angles wrap and `q` and `−q` are one attitude."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support import Wraps, check
from .._tracing import symbols


def _quaternions(chosen: Any, names: Sequence[str]) -> list[list[int]]:
    """The four indices of each quaternion, which may be given by its first alone."""
    items = [chosen] if isinstance(chosen, str | int | np.integer | slice) else list(chosen)
    groups = [check.indices("quaternions", item, names) for item in items]
    flat = [group[0] for group in groups if len(group) == 1]
    if len(groups) == len(flat) == 4 and max(flat) - min(flat) == 3:
        return [flat]
    groups = [list(range(g[0], g[0] + 4)) if len(g) == 1 else g for g in groups]
    if any(len(group) != 4 or max(group) >= len(names) for group in groups):
        raise ValueError(
            f"each of quaternions must be four states or the first of four, got {chosen!r}"
        )
    return groups


def declared_wraps(names: Sequence[str], angles: Any, quaternions: Any) -> Wraps:
    wrapped, groups = check.indices("angles", angles, names), _quaternions(quaternions, names)
    claimed = [*wrapped, *(i for group in groups for i in group)]
    if len(set(claimed)) < len(claimed):
        raise ValueError("a state is in more than one of angles and quaternions")
    return Wraps(tuple(wrapped), tuple(map(tuple, groups)))


def state_error(names: Sequence[str], angles: Any, quaternions: Any) -> Any:
    x, x_ref = symbols("x", len(names)), symbols("x_ref", len(names))
    error, (wrapped, groups) = x - x_ref, declared_wraps(names, angles, quaternions)
    for i in wrapped:
        error[i] -= 2 * np.pi * np.floor(error[i] / (2 * np.pi) + 0.5)
    for group in map(list, groups):
        error[group] = np.where(x[group] @ x_ref[group] < 0, -1.0, 1.0) * x[group] - x_ref[group]
    return error
