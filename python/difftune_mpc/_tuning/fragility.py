"""Whether tuning on the bare model bought its accuracy with the loop's robustness."""

from __future__ import annotations

from collections.abc import Sequence

from .._closed_loop import Job, Loop, Rollout, control_rate, delay_margin, delay_text
from .._support import Table

# Much worse is this share of the delay margin, or this many times the control rate: the lesser
# factor if the margin is a few steps at most.
_MARGIN, _RATES, _FEW_STEPS = 0.5, (3.0, 10.0), 3


def _delay_margin(jobs: Sequence[Job], runs: Sequence[Rollout]) -> tuple[float, str]:
    """On the task whose controls move most. With its text."""
    liveliest = max(range(len(jobs)), key=lambda i: control_rate([runs[i]]))
    loop = Loop(jobs[liveliest]._replace(mpc=runs[0].mpc))
    if not loop.is_stable():
        return 0.0, "none (the loop does not settle)"
    return (margin := delay_margin([loop])), delay_text(margin, [loop])


def fragility(
    jobs: Sequence[Job], before: Sequence[Rollout], after: Sequence[Rollout]
) -> list[Table]:
    rates = control_rate(before), control_rate(after)
    (old, first), (new, second) = _delay_margin(jobs, before), _delay_margin(jobs, after)
    lines = [
        f"On the bare model, the control rate went from {rates[0]:.3g} to {rates[1]:.3g}, and the "
        f"delay margin from {first} to {second}."
    ]
    factor = _RATES[new > _FEW_STEPS * jobs[0].task.period]
    if rates[1] > factor * rates[0] or new < _MARGIN * old:
        lines.append(
            "This controller may be fragile on a real machine. Tune it on a Plant with delay, lag "
            "and noise, and require specs.control_rate."
        )
    return [Table(line, [], []) for line in lines]
