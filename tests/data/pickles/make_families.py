"""Wrote families.pickle, with the release before the estimator. The sample is never made again."""

import pickle
import sys

import difftune_mpc as dm

model = dm.systems.double_integrator(0.1)
mpc = dm.DiffMPC(model, 5, dm.TrackingCost([10, 1], 0.1))
task, loss = dm.Task([0, 0], [1, 0], 30), dm.TrackingLoss("p")
family = dm.Plant(delay=dm.Range(0, 0.1), lag=dm.Range(0, 0.1), measurement_noise=0.01)
require = [dm.specs.control_rate(2), dm.specs.overshoot("p", 0.1)]
result = dm.tune(mpc, task, loss, 3, plant=family, require=require, samples=2, progress=False)
report = dm.assess(result.mpc, task, loss, family, require, samples=2)
tuner = dm.Tuner(mpc, require=require)
samples = {
    "problem": (mpc, task, loss, family, require),
    "result": result,
    "diagnosis": result.diagnose(),
    "report": report,
    "margins": (report.delay_margin, report.gain_margin),
    "unprinted": dm.assess(result.mpc, task, loss, family, require, samples=2),
    "tuner": tuner,
    "run": dm.rollout(mpc, task, loss, family.sample(2)[0]),
    "runner": dm.Runner(mpc, 5, dt=0.05),
}
with open(sys.argv[1], "wb") as file:
    pickle.dump(samples, file, protocol=4)
