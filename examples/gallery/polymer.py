"""An industrial polymerisation: make polymer fast, within a narrow band of temperature.

The problem is do-mpc's example industrial_poly. It shows a stiff model. The task ends where the
problem turns infeasible.
"""

from typing import Any

import difftune_mpc as dm
import numpy as np


def reactor(x: Any, u: Any) -> Any:
    """Masses in kg, temperatures in K, time in hours."""
    water, monomer, polymer, inside, steel, jacket, loop, coolant, _, _ = x
    feed, to_jacket, to_coolant = u
    total = water + monomer + polymer
    in_loop, activity = 200 * monomer / total, 28 + 196 * polymer / (monomer + polymer)
    main = activity * np.exp(-8500 / (8.314 * inside)) * (monomer - in_loop)
    outer = activity * np.exp(-8500 / (8.314 * loop)) * in_loop
    wall = 65 * (17280 * water + 3600 * monomer + 360 * polymer) / total
    to_steel, to_loop, cooled = (
        wall * (inside - steel),
        1e5 * (inside - loop),
        3.6e6 * (loop - coolant),
    )
    gathering = 0.667 * feed - main - outer
    warming = (950 * main + 3 * feed * (298.15 - inside) - to_steel - to_loop) / (5 * total)
    return [
        0.333 * feed,
        gathering,
        main + outer,
        warming,
        (to_steel - wall * (steel - jacket)) / 18330,
        (wall * (steel - jacket) + 1.26e6 * (to_jacket - jacket)) / 21000,
        (to_loop - cooled + 950 * outer) / 1000,
        (cooled + 4.2e5 * (to_coolant - coolant)) / 4200,
        feed,
        # The temperature that a failure of the cooling would lead to.
        warming + 190 * (gathering - feed * monomer / total) / total,
    ]


model = dm.Model.continuous(reactor, nx=10, nu=3, dt=50 / 3600, integrator="radau")
cost = dm.Cost(lambda x, u, x_ref, u_ref: -x[2], lambda x, x_ref: -x[2], rate=[4e-7, 8e-3, 4e-3])
controls = [0, 333.15, 333.15], [3e4, 373.15, 373.15]
states = (
    [0, 0, 26, 361.15, 298, 298, 288, 288, 0, -np.inf],
    [np.inf, np.inf, np.inf, 365.15, 400, 400, 400, 400, 3e4, 382.15],
)
limits = [dm.ControlBounds(*controls), dm.StateBounds(*states)]
mpc = dm.DiffMPC(model, 20, cost, limits)
start = [1e4, 853, 26.5, 363.15, 363.15, 363.15, 308.15, 308.15, 300, 363.15 + 190 * 853 / 10879.5]
task = dm.Task(start, steps=38, u_prev=[0, 0, 0])
loss = dm.Loss(lambda x, u, x_ref, u_ref: 0.1 * (x[3] - 363.15) ** 2 - x[2] / 1e4)
