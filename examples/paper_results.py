"""Tunes each of the paper's simulation cases, and prints the table of docs/results.md."""

import difftune_mpc as dm
import numpy as np

print(
    "| Case | Start | Paper's rule | `PolicySearch` | `TrustRegion`, 6 | `TrustRegion`, 20 | "
    "Gauss-Newton error |"
)
print("|" + " --- |" * 7)
for name in dm.scenarios.names():
    mpc, task, loss, rate = case = dm.scenarios.load(name)
    if case.plant:
        continue
    rule = dm.tune(
        mpc, task, loss, 20, dm.GradientDescent(rate), hessian="gauss_newton", progress=False
    )
    baseline = dm.tune(mpc, task, loss, 20, dm.PolicySearch(), progress=False)
    default = dm.tune(mpc, task, loss, 20, progress=False)
    rmse = [episode.rmse for episode in default.history]
    exact, approximate = (np.asarray(result.history[0].gradient) for result in (default, rule))
    error = np.linalg.norm(approximate - exact) / np.linalg.norm(exact)
    figures = [rmse[0], rule.history[-1].rmse, baseline.rmse, min(rmse[:6]), min(rmse)]
    print(f"| `{name}` | {' | '.join(f'{f:.4g}' for f in figures)} | {error:.0%} |")
