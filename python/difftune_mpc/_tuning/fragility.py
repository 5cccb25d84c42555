"""Whether tuning on the bare model bought its accuracy with the loop's robustness."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._closed_loop import Job, Rollout, Survey, control_rate, delay_text, least_of, margins_of_each
from .._support import Table

# Much worse is this share of the delay margin, or this many times the control rate: the lesser
# factor if the margin is a few steps at most.
_MARGIN, _RATES, _FEW_STEPS = 0.5, (3.0, 10.0), 3


def _delay_margin(jobs: Sequence[Job], runs: Sequence[Rollout]) -> tuple[float, str]:
    """With its text."""
    scan = Survey(jobs, [""] * len(jobs)).scan(runs[0].mpc)
    if scan.lost:
        return math.nan, "not determined"
    if not all(finding.at.loop.is_stable for finding in scan.findings):
        return 0.0, "none (the loop is unstable)"
    margin = least_of(margins_of_each(scan.findings)).delay
    return margin, delay_text(margin, jobs[0].task.period)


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
