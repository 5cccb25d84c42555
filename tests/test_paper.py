"""The paper's cases against data/reference.json, made with CasADi, IPOPT and a dense KKT solve."""

import json
import os
import subprocess
import sys
from pathlib import Path

import cases
import difftune_mpc as dm
import numpy as np
import pytest
from independent import assert_close

REFERENCE = json.loads((Path(__file__).parent / "data/reference.json").read_text())
# The final RMSE of the paper's rule, and the best of 20 of SciPy's least_squares.
TARGETS = {
    "double_integrator_1": (2.993, 2.621),
    "double_integrator_2": (0.3533, 0.3533),
    "saturation_1": (1.143, 0.6299),
    "saturation_2": (0.3532, 0.1458),
    "saturation_4": (0.1211, 0.0317),
    "unicycle_1": (0.1639, 0.1417),
    "unicycle_2": (1.127, 0.002 / 1.05),
    "quadrotor_1": (0.0527, 0.0176),
}


def assert_matches_reference(name, mpc, task, loss):
    for wanted in REFERENCE[name]:
        tuned = mpc.with_theta(wanted["theta"])
        run = dm.rollout(tuned, task, loss)
        assert_close(run.loss, wanted["loss"], 1e-6)
        assert_close(run.rmse, wanted["rmse"], 1e-6)
        assert_close(run.gradient, wanted["gradient"], 1e-6)
        approximate = dm.rollout(tuned, task, loss, hessian="gauss_newton")
        assert_close(approximate.gradient, wanted["gradient_gauss_newton"], 1e-6)
        first = tuned.solve(task.x0, run.x_ref[: mpc.horizon + 1], task.u_ref)
        assert_close(first.u0, wanted["first_solve"]["u0"], 1e-6)
        for field in ("du0_dx0", "du0_dtheta"):
            assert_close(getattr(first.jacobian(), field), wanted["first_solve"][field], 1e-6, 1e-6)


@pytest.mark.parametrize("name", REFERENCE)
def test_scenarios_match_the_reference(name):
    assert_matches_reference(name, *dm.scenarios.load(name)[:3])


@pytest.mark.parametrize("name", ["double_integrator_1", "unicycle_1", "quadrotor_1"])
def test_models_typed_by_a_user_match_the_reference(name):
    case = cases.CASES[name]()
    assert_matches_reference(name, case.controller(tolerance=1e-8), case.task(), case.loss())


@pytest.mark.parametrize("kernels", ["portable", "avx2"])
def test_narrower_kernels_match_the_reference(kernels):
    script = (
        "import difftune_mpc as dm, test_paper as t\n"
        f"assert {kernels!r} != 'portable' or dm._core.instruction_set() == 'portable'\n"
        "for name in t.REFERENCE: t.test_scenarios_match_the_reference(name)"
    )
    path = os.pathsep.join(sys.path)
    environment = os.environ | {"DIFFTUNE_MPC_SIMD": kernels, "PYTHONPATH": path}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


@pytest.mark.parametrize("name", TARGETS)
def test_the_papers_rule_ends_where_the_reference_does(name):
    mpc, task, loss, rate = dm.scenarios.load(name)
    rule = dm.GradientDescent(rate)
    result = dm.tune(mpc, task, loss, optimizer=rule, hessian="gauss_newton", progress=False)
    assert result.history[19].rmse == pytest.approx(TARGETS[name][0], rel=0.01)


@pytest.mark.parametrize("name", TARGETS)
def test_the_default_optimizer_is_faster_and_ends_lower(name):
    result = dm.tune(*dm.scenarios.load(name)[:3], progress=False)
    assert min(episode.rmse for episode in result.history[:6]) <= 1.005 * TARGETS[name][0]
    assert result.rmse <= 1.05 * TARGETS[name][1]


def test_the_minimum_snap_scenario_tunes():
    mpc, task, loss, _ = dm.scenarios.load("quadrotor_2")
    result = dm.tune(mpc, task, loss, episodes=6, progress=False)
    np.testing.assert_allclose(result.runs[0].x_ref[-1, :6], [1, 0.6, 0.4, 0, 0, 0], atol=0.1)
    assert result.rmse < 0.2 * result.history[0].rmse
