"""The corners of a family: the plants with each `Range` at one of its ends."""

from __future__ import annotations

import numpy as np

from ..._problem import Model
from .plant import Plant, ranges_in

# For each `Range` of a family, the share of the way from its low end to its high one.
Corner = tuple[float, ...]
# Up to this many ranges that shape the loop, every corner is tried.
_EVERY = 4


def _kinds(family: Plant, model: Model | None) -> list[str]:
    """For each `Range`: whether it is of "noise", a "push", or shapes the "loop"."""
    own = family.model or model
    pushes = (*own.state_names, *own.control_names) if own else ()
    kinds: list[str] = []
    for name, value in family._settings().items():
        for key, part in value.items() if name == "disturbances" else [(None, value)]:
            kind = "noise" if name.endswith("noise") else "push" if key in pushes else "loop"
            kinds += [kind] * len(ranges_in(part))
    return kinds


def corners_of(family: Plant, model: Model) -> list[Corner]:
    """All of them for a few ranges, and else some that cover every two. The first has the most of
    everything. Pushes only take turns, since they matter through the operating point alone."""
    kinds = _kinds(family, model)
    shaping, pushes = ([i for i, own in enumerate(kinds) if own == k] for k in ("loop", "push"))
    bits = min(len(shaping), _EVERY) or int(bool(pushes))
    # Each range follows the parity of some bits of the corner's number, single bits first.
    patterns = sorted(range(1, 2**bits), key=int.bit_count)
    followed = dict(zip(shaping + pushes, np.resize(patterns, len(kinds)).tolist(), strict=False))
    return [
        tuple(
            1.0 - (n & followed[i]).bit_count() % 2 if i in followed else 0.5
            for i in range(len(kinds))
        )
        for n in range(2**bits)
    ]


def neighbours_of(family: Plant, corner: Corner) -> list[Corner]:
    """The corners that differ in one range."""
    movable = [i for i, kind in enumerate(_kinds(family, None)) if kind != "noise"]
    return [(*corner[:i], 1 - corner[i], *corner[i + 1 :]) for i in movable]


def at_corner(family: Plant, corner: Corner) -> Plant:
    return family._at(iter(corner))
