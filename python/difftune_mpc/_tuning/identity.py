"""Whether a checkpoint belongs to a problem.

Fingerprints of traced functions decide that, but a later release may trace the same function to
another graph. So an older release's file is also taken if the problem still does what it recorded.
So is one from another processor, whose `exp` may round a constant differently.
"""

from __future__ import annotations

import base64
import hashlib
import json
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._closed_loop import Rollout
from .._controller import from_json, to_json
from .._core import DiffMPC
from .._support import Array, SolveError

_CONTROLLER = "starting controller"


def encode(array: Any) -> dict[str, Any]:
    return {
        "shape": array.shape,
        "float64": base64.b64encode(array.astype("<f8").tobytes()).decode(),
    }


def digest(value: Any) -> str:
    """A fingerprint of nested lists, strings, numbers and arrays."""
    return hashlib.sha256(json.dumps(value, default=encode, sort_keys=True).encode()).hexdigest()


class Identity(NamedTuple):
    """Fingerprints by name, and a way to make an episode's runs again."""

    fingerprints: dict[str, str]
    runs_at: Callable[[Array], Sequence[Rollout]] | None = None
    # Whether those need no simulator.
    is_native: bool = False


def _close(a: Any, b: Any) -> bool:
    return np.shape(a) == np.shape(b) and np.abs(a - b).max() <= 1e-6 * np.abs(b).max()


def _same_but_for_rounding(saved: DiffMPC, mpc: DiffMPC) -> bool:
    def parts(controller: DiffMPC) -> tuple[Any, list[float]]:
        constants: list[float] = []
        graph = json.loads(
            to_json(controller),
            object_hook=lambda d: constants.append(d["const"]) if "const" in d else d,
        )
        return graph, constants

    (first, a), (second, b) = parts(saved), parts(mpc)
    return first == second and bool(np.allclose(a, b, rtol=1e-14, atol=0))


def _plans_alike(saved: DiffMPC, mpc: DiffMPC, run: Rollout) -> bool:
    def settings(controller: DiffMPC) -> Any:
        return json.loads(to_json(controller), object_hook=lambda d: None if "nodes" in d else d)

    if settings(saved) != settings(mpc):
        return False
    rows = np.linspace(0, len(run.u), 5).astype(int)
    old, new = (c.solve_batch(run.x[rows], run.x_ref[rows, None]) for c in (saved, mpc))
    return bool(old.solved.any()) and _close(new.u[old.solved], old.u[old.solved])


def _repeats(identity: Identity, first: Sequence[Rollout], best: Sequence[Rollout]) -> bool:
    """A gentle start may not show a change of the plant, such as its saturation. Tuned weights
    magnify rounding, so their loss gets more room."""
    if identity.runs_at is None:
        return False
    try:
        again = identity.runs_at(first[0].mpc.theta)
        if len(again) != len(first) or not all(
            _close(a.x, b.x) and _close(a.loss, b.loss) for a, b in zip(again, first, strict=True)
        ):
            return False
        losses = [
            sum(run.loss for run in runs) for runs in (identity.runs_at(best[0].mpc.theta), best)
        ]
    except SolveError:
        return False
    return math.isclose(*losses, rel_tol=1e-3)


def differences(
    content: dict[str, Any],
    runs: Sequence[Rollout],
    best: Callable[[], Sequence[Rollout]],
    mpc: DiffMPC,
    identity: Identity,
) -> list[str]:
    """The parts in which a checkpoint, with these first and best runs, has another problem."""
    saved, own = content["problem"], identity.fingerprints
    controller = from_json(content["controller"].encode())
    found = [_CONTROLLER] * (not _same_but_for_rounding(controller, mpc))
    found += [name for name in saved | own if saved.get(name) != own.get(name)]
    if json.loads(content["controller"])["version"] == json.loads(to_json(mpc))["version"]:
        return (
            []
            if found == ["plant"] and identity.is_native and _repeats(identity, runs, best())
            else found
        )
    if _CONTROLLER in found and _plans_alike(controller, mpc, runs[0]):
        found.remove(_CONTROLLER)
    recheckable = found and set(found) <= {"loss", "plant", "wind"}
    return [] if recheckable and _repeats(identity, runs, best()) else found
