"""Prints a table of docs/measured.md: tuning on hardware, with and without a guard.

The machines are six of a family, and RotorPy's Crazyflie, which needs the `rotorpy` extra. The
tuner gets only their logs.
"""

from __future__ import annotations

import warnings
from typing import Any

import difftune_mpc as dm
import numpy as np

FLIGHTS = 15
CASE = dm.scenarios.load("quadrotor_real")


def flights(machine: Any, guard: dm.Plant | None) -> list[float]:
    """The RMSE of each. It is infinite for a crash."""
    mpc, task, loss, _ = CASE
    tuner, found = dm.Tuner(mpc, dm.TrustRegion(radius=1), guard=guard), []
    for seed in range(FLIGHTS):
        try:
            flown = dm.rollout(tuner.ask(), task, loss, machine, gradient=False, seed=seed)
            tuner.tell(dm.replay(tuner.ask(), task, flown.x, flown.u, loss))
            found.append(flown.rmse)
        except dm.SolveError:
            tuner.tell(None)
            found.append(np.inf)
    return found


def main() -> None:
    warnings.filterwarnings("ignore", "the plant's delay|the logged controls")
    assert CASE.plant is not None
    machines: dict[str, list[Any]] = {
        "Six of the family": CASE.plant.sample(6, seed=5),
        "RotorPy's Crazyflie": [dm.rotorpy.Plant("crazyflie", 0.01)],
    }
    print("| | Guard | Over 1.2 times the first RMSE | Worst ÷ first | Best RMSE in m |")
    for name, each in machines.items():
        for guard in (None, CASE.plant):
            rmse = np.array([flights(machine, guard) for machine in each])
            ratios, best = rmse / rmse[:, :1], rmse.min(axis=1)
            print(
                f"| {name} | {'The family' if guard else 'None'} | {np.sum(ratios > 1.2)} of "
                f"{ratios.size} | {ratios.max():.3g} | {best.min():.3f} to {best.max():.3f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
