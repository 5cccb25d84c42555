"""A stirred tank with the van de Vusse reactions: hold the product's concentration.

The problem is do-mpc's example CSTR. It shows weights in real units, and a soft limit.
"""

from typing import Any

import difftune_mpc as dm
import numpy as np


def tank(x: Any, u: Any) -> Any:
    """Concentrations in mol/l, temperatures in °C, time in hours."""
    educt, product, reactor, jacket = x
    feed, heating = u
    kelvin = reactor + 273.15
    main, side = 1.287e12 * np.exp(-9758.3 / kelvin), 9.043e9 * np.exp(-8560 / kelvin)
    made, spoilt, wasted = main * educt, main * product, side * educt**2
    released = 11 * spoilt + 41.85 * wasted - 4.2 * made
    through_wall, capacity = 4032 * 0.215 * (reactor - jacket), 0.9342 * 3.01
    return [
        feed * (5.1 - educt) - made - wasted,
        made - spoilt - feed * product,
        feed * (130 - reactor) + (released - through_wall / 10.01) / capacity,
        (heating + through_wall) / 10,
    ]


model = dm.Model.continuous(tank, nx=4, nu=2, dt=0.005)
limits = [
    dm.ControlBounds([5, -8500], [100, 0]),
    dm.StateBounds([0.1, 0.1, 50, 50], [2, 2, np.inf, 140]),
    dm.Constraint(lambda x, u: x[2], upper=140, soft=dm.Soft(linear=100)),
]
mpc = dm.DiffMPC(model, 20, dm.TrackingCost([0, 2, 0, 0], 0, rate=[2e-5, 5e-10]), limits)
task = dm.Task([0.8, 0.5, 134.14, 130], [0, 0.6, 0, 0], steps=50)
loss = dm.TrackingLoss([1])
