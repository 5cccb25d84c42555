"""The least damped modes of a scan, with their gradients.

A mode's pole moves by `w dA v`. `dA` is a finite difference of the exact linearisation, in which
the operating point and the filter's gain move along with `theta`.
"""

from __future__ import annotations

import numpy as np

from ..._controller import description_of
from ..._core import DiffMPC
from ..._support import Array
from .linear import ratios
from .survey import Finding, Scan, Survey, in_parallel

# The plants, and the modes on each, that an optimizer is told of: those that are within this much
# of the damping that is wanted, or of the least.
_PLANTS, _MODES, _NEAR = 4, 4, 0.15
_STEP = 1e-5
# A real pole that grows has the damping −1 however fast it does. So this many times its growth in a
# cycle is taken off, which shows the way back.
_GROWTH = 10.0


def _modes(survey: Survey, mpc: DiffMPC, finding: Finding, below: float) -> tuple[Array, Array]:
    loop, theta = finding.at.loop, mpc.theta
    each = np.where(loop.exponents.imag >= 0, ratios(loop.exponents), 1.0)
    chosen = [n for n in np.argsort(each, kind="stable")[:_MODES] if each[n] < min(below, 1 - 1e-9)]
    poles, s = loop.poles[chosen], loop.exponents[chosen]
    gradients = np.zeros((len(poles), len(theta)))
    grows = (s.imag == 0) & (s.real > 0)
    # A weight that is zero stays so.
    off = description_of(mpc).diagonal_weights() & (theta == 0)
    steps = _STEP * np.where(theta, np.abs(theta), np.abs(theta[theta != 0]).min(initial=1.0))
    vectors = loop.modes(poles)
    own = survey.loop(finding.key)
    for j, change in own.slopes(mpc, finding.at, steps * ~off) if len(poles) else ():
        ds = np.array([w @ change @ v for w, v in vectors]) / poles
        turned = s.imag * (s.real * ds.imag - s.imag * ds.real) / np.abs(s) ** 3
        gradients[:, j] = np.where(grows, -_GROWTH * ds.real, turned)
    return ratios(s) - grows * _GROWTH * s.real, gradients


def least_damped(survey: Survey, mpc: DiffMPC, scan: Scan, wanted: float) -> tuple[Array, Array]:
    """Their damping ratios, and a gradient for each."""
    worst = {f.key: f for f in sorted(scan.findings, key=lambda f: -f.damping)}
    chosen = sorted(worst.values(), key=lambda finding: finding.damping)
    # Corners that differ only in what hardly matters would all say the same.
    chosen = [f for n, f in enumerate(chosen) if not n or not _alike(chosen[n - 1], f)][:_PLANTS]
    below = max(wanted, chosen[0].damping) + _NEAR
    found = in_parallel(lambda finding: _modes(survey, mpc, finding, below), chosen)
    return np.concatenate([f[0] for f in found]), np.concatenate([f[1] for f in found])


def _alike(a: Finding, b: Finding) -> bool:
    first, second = (f.at.loop.exponents for f in (a, b))
    if not len(first) or not len(second):
        return True
    first, second = (s[np.argmin(ratios(s))] for s in (first, second))
    return bool(
        abs(first.real - second.real) + abs(abs(first.imag) - abs(second.imag)) < 0.02 * abs(first)
    )
