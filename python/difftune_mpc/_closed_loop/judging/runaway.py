"""Whether a run has lost its reference for good.

An error that peaks at the end of a run may only be the answer to a late push. So such a run is made
again for longer, and has run away if the error is still growing then.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..._controller import description_of, outputs_of
from ..._support import Array
from ..running.parallel import run_all
from ..running.result import Rollout
from .offsets import errors_of, judged_of

# A run is suspect if its error ends at so many times the task's size, and at so many times its
# largest in the first half.
_FAR, _GROWN = 10.0, 2.0
# It is then run so many times as long. In the last of those parts, a steady drift grows by half.
_LONGER, _STILL = 3, 1.3


def _distances(run: Rollout) -> tuple[Array, Array]:
    """The length of the error after each step, and the reference."""
    names, errors, reference = errors_of(run)
    judged = judged_of(run, len(names))
    return np.linalg.norm(errors[:, judged], axis=1), reference[:, judged]


def _size(distance: Array, reference: Array) -> float:
    return float(max(distance[0], np.linalg.norm(np.ptp(reference, axis=0))))


def adrift_loss(run: Rollout) -> float:
    """The summed squared error if it were as large as the task, or as its reference, throughout.

    It is infinite where that is not known. A run from a checkpoint lacks its outputs' references.
    """
    if run._failure or run._task.follow or outputs_of(run.mpc):
        return np.inf
    distance, reference = _distances(run)
    size = max(_size(distance, reference), float(np.linalg.norm(reference[-1])))
    return len(run.u) * size**2 or np.inf


def _is_suspect(run: Rollout) -> bool:
    job, steps = run._job, len(run.u)
    # A simulator's run has become a log, which can't be made longer.
    if run._failure or steps < 10 or run._task.follow or not job or job.log is not None:
        return False
    # Neither a cost of the user's own nor a loss on all states says what must stay near.
    if "Q" not in description_of(run.mpc).parameters and len(run._states) == run.mpc.model.nx:
        return False
    distance, reference = _distances(run)
    least = max(_FAR * _size(distance, reference), _GROWN * distance[: steps // 2].max())
    return bool(distance[-(steps // 10) :].max() > least)


def _goes_on(longer: Rollout) -> bool:
    if longer._failure:
        return longer._failure.status != "infeasible"
    first, *_, before, last = (part.max() for part in np.split(_distances(longer)[0], _LONGER))
    return bool(last > max(_STILL * before, _GROWN * first))


def count_runaways(runs: Sequence[Rollout]) -> int:
    jobs = [
        job._replace(task=job.task._replace(steps=_LONGER * job.task.steps), terms=(), hessian=None)
        for run in runs
        if _is_suspect(run) and (job := run._job)
    ]
    return sum(map(_goes_on, run_all(jobs, None))) if jobs else 0
