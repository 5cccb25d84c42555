"""The matrices of a linear model, from what a user passes."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from .._support import check
from .parameter import parametric


def state_space(
    system: Any, dt: float | None, continuous: bool | None
) -> tuple[Any, Any, float | None, bool]:
    """`A`, `B`, the step, and whether the system is continuous."""
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise TypeError("Model.linear needs the matrices A and B, or a StateSpace")
    # To python-control, unlike SciPy, `None` means either.
    if system.dt is None and hasattr(system, "isdtime"):
        if continuous is None:
            raise ValueError(
                "the StateSpace has dt=None, so it may be continuous or discrete; pass "
                "continuous=True or continuous=False"
            )
        return system.A, system.B, dt, continuous
    if continuous is not None and bool(continuous) == bool(system.dt):
        warnings.warn(
            f"continuous={continuous} is ignored, since the StateSpace has dt={system.dt}. To "
            "overrule that, pass its A and B",
            RuntimeWarning,
            stacklevel=3,
        )
    if system.dt and system.dt is not True:
        if dt is not None and not math.isclose(check.positive("dt", dt), system.dt):
            raise ValueError(f"dt is {dt}, but the discrete StateSpace has the step {system.dt}")
        dt = system.dt
    return system.A, system.B, dt, not system.dt


def joined(A: Any, B: Any, offset: Any) -> tuple[Any, int]:
    """`[A B offset]`, with a stage axis if any of them has one, and the number of controls."""
    A, B = parametric("A", A)[0], parametric("B", B)[0]
    A = A.reshape(1, 1) if A.ndim < 2 and A.size == 1 else A
    if A.ndim not in (2, 3) or A.shape[-1] != A.shape[-2]:
        raise ValueError(f"A must be square, with an optional stage axis, got shape {A.shape}")
    nx = check.integer("the order of A", A.shape[-1], limit="dimension")
    B = B.reshape(nx, -1) if B.ndim < 2 and (B.size == nx or nx == 1) else B
    if B.ndim not in (2, 3) or B.shape[-2] != nx:
        raise ValueError(
            f"B must have shape ({nx}, nu), with an optional stage axis, got {B.shape}"
        )
    nu = check.integer("the width of B", B.shape[-1], limit="dimension")
    offset = parametric("offset", np.zeros(nx) if offset is None else offset)[0]
    offset = offset.reshape(nx) if offset.size == nx else offset
    if offset.ndim not in (1, 2) or offset.shape[-1] != nx:
        raise ValueError(
            f"offset must have shape ({nx},), with an optional stage axis, got {offset.shape}"
        )
    parts = [A, B, offset[..., None]]
    stages = {part.shape[:-2] for part in parts} - {()}
    if len(stages) > 1 or (0,) in stages:
        raise ValueError(
            f"the stage axes of A, B and offset must have one length, got {sorted(stages)}"
        )
    lead = stages.pop() if stages else ()
    return np.concatenate([np.broadcast_to(p, lead + p.shape[-2:]) for p in parts], axis=-1), nu
