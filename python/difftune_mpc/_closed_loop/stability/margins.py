"""How much more delay, and what factors on its gain, a stable linear loop bears in all controls.

With `μ` an eigenvalue of `T(z) = C (z − A)⁻¹ B` on the unit circle, the loop has a pole at `z` if
its gain is multiplied by `1 + 1/μ`. So a real `μ` is a limit of the gain, and one with the real
part `−1/2`, for which that factor has the modulus one, is a limit of the delay.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._support import Array
from .linear import LinearLoop, balance, monodromy

# Beyond these, a factor on the gain counts as zero and as infinite.
_LEAST_GAIN, _MOST_GAIN = 1e-3, 1e6
# The delay in steps up to which poles are computed for each.
_SHORT = 100


class Margins(NamedTuple):
    # Seconds, in whole control periods.
    delay: float
    low: float
    high: float


class Response:
    """`T` of a loop whose sensors are all as fast as it is."""

    def __init__(self, loop: LinearLoop) -> None:
        from scipy.linalg import rsf2csf, schur

        ((A, B, C),), scales = loop.steps, balance(loop.whole)
        self._triangle, basis = rsf2csf(*schur(A * scales / scales[:, None]))
        self._B, self._C = basis.conj().T @ (B / scales[:, None]), (C * scales) @ basis

    def at(self, angles: Array) -> Any:
        """A matrix for each of these frequencies, in radians per step."""
        # Just outside the circle, so that a drift which `T` does not show is no pole of the sum.
        (n, nu), z = self._B.shape, (1 + 1e-10) * np.exp(1j * angles)
        gaps, x = (
            np.repeat(z - np.diag(self._triangle)[:, None], nu, axis=1),
            np.tile(self._B, len(z)),
        )
        for i in reversed(range(n)):
            x[i] = (x[i] + self._triangle[i, i + 1 :] @ x[i + 1 :]) / gaps[i]
        return (self._C @ x).reshape(nu, len(z), nu).transpose(1, 0, 2)


def frequencies(loop: LinearLoop) -> Array:
    """Radians per step: from far below the slowest pole on, and closely around each resonance."""
    s = np.log(loop.poles[np.abs(loop.poles) > 1e-3])
    least = max(1e-2 * np.abs(s).min(initial=0.1), 1e-7)
    sharp = s[s.imag > -2 * s.real]
    around = sharp.imag[:, None] + sharp.real[:, None] * np.sinh(np.linspace(-3, 3, 13))
    sweep = np.geomspace(least, np.pi, round(20 * math.log10(np.pi / least)))
    even = np.linspace(0, np.pi, 24 + 8 * loop.queue)[1:]
    return np.unique(np.concatenate([sweep, even, around.ravel()]).clip(least, np.pi - 1e-9))


def _crossings(response: Response, angles: Array, values: Any) -> list[list[tuple[float, complex]]]:
    """The frequencies and eigenvalues at which one is real, and at which its real part is −1/2."""

    def ordered(mu: Any) -> tuple[Any, Array]:
        """Both measures, each sorted so that it is continuous. Tiny eigenvalues count as above."""
        sine = np.where(np.abs(mu) > 0.1 / _MOST_GAIN, mu.imag / np.abs(mu).clip(1e-300), 1.0)
        both = np.stack([sine, mu.real + 0.5], axis=1)
        order = np.argsort(both, axis=-1)
        return np.take_along_axis(mu[:, None], order, -1), np.take_along_axis(both, order, -1)

    measures = ordered(values)[1]
    at, kind, place = np.nonzero(np.diff(measures > 0, axis=0))
    each, ends = np.arange(len(at)), np.array([angles[at], angles[at + 1]])
    sizes = np.array([measures[at, kind, place], measures[at + 1, kind, place]])
    # False position, with the weight of an end that stays halved in turn.
    for _ in range(25):
        middle = ends[0] + (ends[1] - ends[0]) * sizes[0] / (sizes[0] - sizes[1])
        mu, size = (
            part[each, kind, place] for part in ordered(np.linalg.eigvals(response.at(middle)))
        )
        stays = (size > 0) == (sizes[1] > 0)
        ends = np.array([np.where(stays, ends[0], ends[1]), middle])
        sizes = np.array([np.where(stays, sizes[0] / 2, sizes[1]), size])
        if (np.abs(size) < 1e-8).all():
            break
    # Where an eigenvalue becomes tiny, its measure jumps and does not cross.
    true = (np.abs(size) < 0.05) | (kind == 1)
    return [
        list(zip(middle[true & (kind == k)], mu[true & (kind == k)], strict=True)) for k in (0, 1)
    ]


def is_stable_with(loop: LinearLoop, gain: float = 1.0, delay: int = 0) -> bool:
    """By its poles, with the plant getting `gain` times the control of `delay` steps before."""
    steps = []
    for A, B, C in loop.steps:
        n, nu = B.shape
        sent = np.block(
            [[C, np.zeros((nu, delay * nu))], [np.zeros((delay * nu, n)), np.eye(delay * nu)]]
        )
        own = np.hstack([A - B @ C, np.zeros((n, delay * nu))]) + gain * B @ sent[delay * nu :]
        steps.append(np.vstack([own, sent[: delay * nu]]))
    return bool(np.abs(np.linalg.eigvals(monodromy(steps))).max() < 1 + 1e-6)


def edge(holds: Callable[[int], bool], most: int) -> float:
    """The largest whole number up to which it holds, by growing steps and bisection."""
    good, bad = 0, math.inf
    while good + 1 < bad and good < most:
        trial = min(good + 1 + good // 2, most) if math.isinf(bad) else int(good + bad) // 2
        good, bad = (trial, bad) if holds(trial) else (good, trial)
    return good if bad < math.inf else math.inf


def gain_edges(holds: Callable[[float], bool], limits: tuple[float, float]) -> list[float]:
    """The least and the largest factor that holds, to 1%. Beyond the limits: 0 and infinity."""

    def towards(limit: float) -> float:
        factor = 1.01 if limit > 1 else 1 / 1.01
        return float(factor ** edge(lambda n: holds(factor**n), round(math.log(limit, factor))))

    return [towards(limit) for limit in limits]


def margins_of(loop: LinearLoop) -> Margins:
    if not loop.is_stable:
        return Margins(0.0, 1.0, 1.0)
    if len(loop.steps) > 1:
        # With slow sensors the loop has no frequency response.
        steps = min(edge(lambda n: is_stable_with(loop, delay=n), _SHORT), _SHORT)
        gains = gain_edges(lambda gain: is_stable_with(loop, gain), (_LEAST_GAIN, _MOST_GAIN))
        return Margins(steps * loop.period, *gains)
    response, angles = Response(loop), frequencies(loop)
    real, unit = _crossings(response, angles, np.linalg.eigvals(response.at(angles)))
    values = np.linalg.eigvals(response.at(np.array([0, np.pi])).real)
    ends = values[np.abs(values.imag) <= 1e-6 * np.abs(values)]
    gains = [1 + 1 / mu.real for mu in (*ends, *(mu for _, mu in real)) if abs(mu) > 1 / _MOST_GAIN]
    delay = min((-np.angle(1 + 1 / mu) % (2 * np.pi) / angle for angle, mu in unit), default=np.inf)
    steps = math.ceil(delay - 1e-6) - 1 if delay < np.inf else np.inf
    # With a loop gain above one at the highest frequency, a pole gets out without such a crossing.
    steps = 0 if (values[-1].real < -0.5).any() else steps
    # A pole may also leave the circle and be back by the next whole step.
    while steps * values.shape[1] < _SHORT and is_stable_with(loop, delay=int(steps) + 1):
        steps += 1
    return Margins(
        max(steps, 0) * loop.period,
        max((float(g) for g in gains if _LEAST_GAIN < g < 1), default=0.0),
        min((float(g) for g in gains if g > 1), default=np.inf),
    )
