"""Wrote fit.pickle, with the first release whose fits pickle. The sample is never made again."""

import pickle
import sys

import difftune_mpc as dm
import numpy as np

rng, truth = np.random.default_rng(0), dm.systems.double_integrator(0.1, damping=0.5)
u, x = np.repeat(rng.normal(size=(12, 1)), 5, axis=0), np.zeros((61, 2))
for k in range(60):
    x[k + 1] = truth.step(x[k], u[max(k - 1, 0)])
run = x[:, :1] + rng.normal(0, 0.01, (61, 1)), u
model = dm.systems.double_integrator(0.1, damping=dm.Parameter("damping", 0.2))
plant = dm.Plant(model, gain=dm.Parameter("gain", 2.0), delay=dm.Range(0, 0.3))
fit = dm.fit(plant, [run], measured=["p"])
gains = [each.gain for each in fit.family.sample(4)]
with open(sys.argv[1], "wb") as file:
    pickle.dump({"fit": fit, "run": run, "text": str(fit), "gains": gains}, file, protocol=4)
