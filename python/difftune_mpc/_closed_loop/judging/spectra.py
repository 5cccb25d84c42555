"""Plots of linearised loops: their poles, and each control's sensitivity over frequency."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._support import LIMIT, legend
from ..stability.linear import LinearLoop
from ..stability.margins import Response, frequencies

_MOST_CONTROLS = 8


def _continuous(loop: LinearLoop) -> Any:
    """The poles above the real axis, per second, but for those that are gone within a step."""
    s = loop.exponents / len(loop.steps)
    return s[(s.imag >= 0) & (s.real > np.log(0.01))] / loop.period


def draw_poles(
    ax: Any, loops: Sequence[LinearLoop], worst: LinearLoop, wanted: float | None
) -> None:
    every, own = np.concatenate([_continuous(loop) for loop in loops]), _continuous(worst)
    ax.plot(every.real, every.imag, ".", color="0.65", markersize=3, label="all loops")
    ax.plot(own.real, own.imag, "C3x", label="least damped")
    sizes = np.abs(every) if len(every) else np.ones(1)
    for scale in (ax.set_xscale, ax.set_yscale):
        scale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(sizes, 0.2))))
    if wanted:
        ray = np.append(0, np.geomspace(sizes.min() / 10, sizes.max(), 100))
        ax.plot(-wanted * ray, np.sqrt(1 - wanted**2) * ray, label=f"damping {wanted:g}", **LIMIT)
    ax.axvline(0, color="k", linewidth=0.8)
    ax.set(xlabel="real part (1/s)", ylabel="imaginary part (rad/s)")
    ax.set_title("Poles", fontsize="medium")
    legend(ax, loc="center left", bbox_to_anchor=(1, 0.5))


def draw_sensitivities(ax: Any, loops: Mapping[str, LinearLoop], controls: Sequence[str]) -> None:
    """How much of a disturbance on each control is left in what the plant gets."""
    ax.set_title("Sensitivity", fontsize="medium")
    if not (loops := {label: loop for label, loop in loops.items() if len(loop.steps) == 1}):
        ax.text(0.5, 0.5, "not defined with slow sensors", ha="center", transform=ax.transAxes)
        return
    for n, (label, loop) in enumerate(loops.items()):
        angles = frequencies(loop)
        sizes = np.abs(1 + np.diagonal(Response(loop).at(angles), axis1=1, axis2=2))
        for j, name in enumerate(controls[:_MOST_CONTROLS]):
            text = f"{name}, {label}" if j == 0 and len(loops) > 1 else "" if n else name
            ax.loglog(angles / loop.period, sizes[:, j], f"C{j}", linestyle="-:"[n], label=text)
    ax.axhline(1, color="k", linewidth=0.8)
    ax.set(xlabel="frequency (rad/s)", ylabel="|S|", ylim=(max(ax.get_ylim()[0], 1e-2), None))
    legend(ax, loc="center left", bbox_to_anchor=(1, 0.5))
