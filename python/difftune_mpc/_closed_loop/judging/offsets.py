"""Whether runs end beside their reference, and stay there."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._controller import description_of, output_errors_of, outputs_of, wraps_of
from ..._core import DiffMPC, Dynamics
from ..._problem import with_inputs
from ..._support import Array, Table
from ..._tracing import replaced, symbols
from ..running.result import Rollout
from ..tasks.table import rows_at

# An error is steady if, over the last fifth of a run, it drifts by less than this share of itself
# and is so many times its own scatter. It counts from this share of the task's size on.
_DRIFT, _SCATTER, _LEAST = 0.05, 3.0, 0.01


def errors_of(run: Rollout) -> tuple[list[str], Array, Array]:
    """The names of what is tracked, and its errors and its reference after each step."""
    model, count, (rows, (stride, _)) = run.mpc.model, outputs_of(run.mpc), run._task.x_ref
    if not count:
        x, x_ref = run.x[1:], run.x_ref[1:]
        return list(model.state_names), wraps_of(run.mpc).nearest(x, x_ref) - x_ref, x_ref
    if rows.shape[1] == model.nx:
        # A run from a checkpoint has lost the references of its outputs.
        return [], run.x[1:, :0], run.x[1:, :0]
    rows = rows_at(rows, stride * np.arange(1, len(run.x)))
    others = symbols("u", model.nu + rows.shape[1])
    errors = with_inputs(
        "the cost", replaced(output_errors_of(run.mpc), x_ref=others[model.nu :]), []
    )
    function = Dynamics(json.dumps(errors), (model.nx, len(others), 0))
    found = function.linearise(np.hstack([run.x[1:], run.u, rows]))[0].reshape(-1, count)
    return [f"y{i}" for i in range(count)], found, rows[:, model.nx :]


def _weights(mpc: DiffMPC, count: int) -> Array:
    """The most weight that each tracked entry has. For a cost of the user's own, they are ones."""
    known, found = description_of(mpc), []
    for name in {"Q", "Qf"} & known.parameters.keys():
        value = mpc.parameters[name]
        if known.kind(name) != "plain":
            value = np.diagonal(value, 0, -2, -1) if known.kind(name) == "matrix" else value
            found.append(np.reshape(value, (-1, value.shape[-1])).max(axis=0))
    return np.max(found, axis=0) if "Q" in known.parameters and found else np.ones(count)


def judged_of(run: Rollout, count: int) -> list[int]:
    """The reference of what neither the cost nor the loss singles out may mean nothing."""
    if outputs_of(run.mpc) or len(run._states) == count:
        return list(map(int, np.flatnonzero(_weights(run.mpc, count))))
    return list(run._states)


def _offsets(run: Rollout) -> dict[str, float]:
    tenth, known = len(run.u) // 10, description_of(run.mpc)
    if run._failure or tenth < 2 or run._task.follow:
        return {}
    names, errors, reference = errors_of(run)
    exact, judged = known.sensing.exact if known.sensing else [], judged_of(run, len(names))
    # With every control spent on `offset_free`, the rest settle where they must.
    judged = sorted({*exact, *(judged if len(exact) < known.model.nu else ())})
    late, sensors = errors[-2 * tenth :], known.signals or known.model.state_names
    mean, drift = late.mean(axis=0), late[tenth:].mean(axis=0) - late[:tenth].mean(axis=0)
    size = np.maximum(np.abs(errors).max(axis=0), np.ptp(reference, axis=0))
    noise = dict(zip(sensors, run._job.plant.measurement_noise, strict=True)) if run._job else {}
    least = np.max([_LEAST * size, _SCATTER * late.std(axis=0), np.abs(drift) / _DRIFT], axis=0)
    least = np.maximum(least, 1e-7 * np.abs(reference).max(axis=0) + 1e-12)
    return {
        names[i]: float(mean[i])
        for i in judged
        if i < len(names) and abs(mean[i]) > max(least[i], noise.get(names[i], 0.0))
    }


def offset_tables(runs: Sequence[Rollout]) -> list[Table]:
    """A warning of the steady offsets, with the remedy. There is none if there are none."""
    found, mpc = [_offsets(run) for run in runs], runs[0].mpc
    names = list(dict.fromkeys(name for offsets in found for name in offsets))
    if not names:
        return []
    rows: list[Any] = []
    for name in names:
        values = [offsets[name] for offsets in found if name in offsets]
        rows.append([name, max(values, key=abs), f"{len(values)} of {len(runs)}"])
    sensing = description_of(mpc).sensing
    tracked = [f"y{i}" for i in range(outputs_of(mpc))] or mpc.model.state_names
    if sensing and any(tracked[i] in names for i in sensing.exact):
        remedy = (
            "offset_free can't remove it if a bound is in the way, the sensors don't measure it, "
            "or the cost pulls against it"
        )
    else:
        weights = dict(zip(tracked, _weights(mpc, len(tracked)), strict=True))
        names = [name for name, worst, _ in sorted(rows, key=lambda r: -weights[r[0]] * r[1] ** 2)]
        chosen = [*(tracked[i] for i in (sensing.exact if sensing else ())), *names]
        remedy = (
            "unless a bound is in the way, give the controller an "
            f"Estimator(..., offset_free={chosen[: mpc.model.nu]})"
        )
    return [Table(f"Steady offset: {remedy}", ["in", "at worst", "runs"], rows)]
