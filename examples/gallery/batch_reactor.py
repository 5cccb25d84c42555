"""A fed batch of penicillin: make as much as possible.

The problem is do-mpc's example batch_reactor. It shows an economic cost with a price on moves.
"""

from typing import Any

import difftune_mpc as dm
import numpy as np


def culture(x: Any, u: Any) -> Any:
    cells, sugar, penicillin, volume = x
    growth = cells * 0.02 * sugar / (0.05 + sugar + sugar**2 / 5)
    output, dilution = 0.004 * cells, u[0] / volume
    return [
        growth - dilution * cells,
        dilution * (200 - sugar) - growth / 0.5 - output / 1.2,
        output - dilution * penicillin,
        u[0],
    ]


model = dm.Model.continuous(culture, nx=4, nu=1, dt=1.0, substeps=4)
cost = dm.Cost(lambda x, u, x_ref, u_ref: -x[2], lambda x, x_ref: -x[2], rate=2.0)
limits = [dm.ControlBounds(0, 0.2), dm.StateBounds([0, -0.01, 0, 0], [3.7, np.inf, 3, np.inf])]
mpc = dm.DiffMPC(model, 20, cost, limits)
task = dm.Task([1, 0.5, 0, 120], steps=150, u_prev=[0])
loss = dm.Loss(lambda x, u, x_ref, u_ref: -x[2])
