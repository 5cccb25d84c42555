"""Wrote 0.1.0.pickle, with that release. The sample is never made again."""

import pickle
import sys

import difftune_mpc as dm
import numpy as np

mass = dm.Parameter("mass", 1.5, bounds=(0.5, 3))
push = dm.Parameter("push", 0.0, tune=False)
model = dm.Model.continuous(
    lambda x, u: [x[1], (u[0] + push) / mass - np.sin(x[0])],
    2,
    1,
    0.1,
    state_names=["angle", "rate"],
)
cost = dm.TrackingCost([[2, 0.1], [0.1, 1]], 0.5, rate=0.1, angles=["angle"])
limits = [
    dm.ControlBounds(-1, 1),
    dm.RateBounds(-0.5, 0.5),
    dm.StateBounds(upper=[np.inf, 0.4], soft=dm.Soft(10, 1)),
    dm.LinearConstraint([0, 1, 1], 3),
]
mpc = dm.DiffMPC(model, 4, cost, limits)
task = dm.Task([0, 0], [[0.2, 0], [0.5, 0]], 8, dt=0.1, parameters={"push": 0.1})
loss = dm.TrackingLoss(["angle"], effort=0.01)
result = dm.tune(mpc, task, loss, 3, progress=False)
tuners = [dm.Tuner(mpc, o) for o in (None, dm.GradientDescent(0.1), dm.PolicySearch(2))]
for tuner in tuners * 3:
    tuner.tell(dm.rollout(tuner.ask(), task, loss))
plain = dm.DiffMPC(dm.systems.double_integrator(0.1), 3, dm.TrackingCost(1, 1))
solution = mpc.solve([0.1, 0])
samples = {
    "model": model,
    "linear": dm.Model.linear([[0, 1], [0, -mass]], [0, 1], 0.1, continuous=True),
    "parameter": mass,
    "cost": cost,
    "quadratic": dm.QuadraticCost(np.eye(3), [0.1, 0, 0]),
    "limits": limits,
    "mpc": mpc,
    "task": task,
    "loss": loss,
    "plant": dm.NoisyPlant(model, 0.01, 0.02),
    "rollout": dm.rollout(mpc, task, loss),
    "result": result,
    "diagnosis": result.diagnose(),
    "tuners": tuners,
    "check": dm.check_gradient(mpc, task, loss),
    "jacobian": solution.jacobian(),
    "pullback": solution.vjp(u=np.ones((4, 1))),
    "acados": dm.acados_weights(plain),
    "projection": dm.Projection([[1, 1]], 1),
    "scenario": dm.scenarios.Scenario(mpc, task, loss, 0.1),
    "error": dm.InfeasibleError("no plan", "infeasible", 3, "wall", 2),
}
with open("log.csv", "w") as file:
    file.write("p,v,u\n0,0,1\n0.1,0.1,0\n")
samples["log"] = dm.read_log("log.csv", plain.model)
# What that release computed from them.
samples["noisy loss"] = dm.rollout(mpc, task, loss, samples["plant"]).loss
samples["next thetas"] = [tuner.ask().theta for tuner in pickle.loads(pickle.dumps(tuners))]
with open(sys.argv[1], "wb") as file:
    pickle.dump(samples, file, protocol=4)
