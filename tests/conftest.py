import os

# Set before NumPy and Matplotlib load: tests run side by side, and without a display.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import difftune_mpc as dm
import numpy as np
import pytest


@pytest.fixture(scope="session")
def mpc():
    """A unicycle whose speed limit is active at the start of `task`."""
    cost = dm.TrackingCost([4, 4, 1], [0.2, 0.3])
    return dm.DiffMPC(dm.systems.unicycle(), 8, cost, [dm.ControlBounds([-0.6, -2], [0.6, 2])])


@pytest.fixture(scope="session")
def task():
    return dm.Task([-0.2, 0.1, 0], lambda t: [np.sin(t / 2), 1 - np.cos(t / 2), t / 2], steps=40)


@pytest.fixture(scope="session")
def loss():
    return dm.TrackingLoss(states=[0, 1])
