"""Python plants, in a module that worker processes can import."""

import os
from pathlib import Path

import difftune_mpc as dm
import numpy as np


class Unicycle:
    """The built-in model, with noise. In run number `bad_run`, step 5 returns `fault(x)`."""

    def __init__(self, noise=0.0, bad_run=None, fault=None):
        self.model, self.noise = dm.systems.unicycle(), noise
        self.bad_run, self.fault, self.runs = bad_run, fault, 0

    def reset(self, x0, seed):
        self.x, self.rng, self.k = x0, np.random.default_rng(seed), -1
        self.runs += 1
        return x0

    def step(self, u):
        self.k += 1
        self.x = self.model.step(self.x, u) + self.noise * self.rng.standard_normal(3)
        return self.fault(self.x) if (self.runs, self.k) == (self.bad_run, 5) else self.x


class KillsItsWorkerOnce(Unicycle):
    def __init__(self, marker, noise):
        super().__init__(noise)
        self.marker = Path(marker)

    def step(self, u):
        try:
            self.marker.touch(exist_ok=False)
        except FileExistsError:
            return super().step(u)
        os._exit(1)


def cart(dt=0.1):
    names = {"state_names": ["p", "v"], "control_names": ["force"]}
    return dm.Model.linear([[0, 1], [0, -0.4]], [[0], [1]], dt, continuous=True, **names)


def pendulum(tuned=False):
    mass = dm.Parameter("mass", 1.0, (0.2, 5), tune=tuned)

    def rhs(x, u):
        return [x[1], u[0] / mass - 4 * np.sin(x[0]) - 0.3 * x[1]]

    names = {"state_names": ["angle", "speed"], "control_names": ["torque"]}
    return dm.Model.continuous(rhs, 2, 1, 0.05, **names)
