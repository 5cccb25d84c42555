"""Pickles of earlier releases load, and work. data/pickles has the samples and their script."""

import pickle
from pathlib import Path

import difftune_mpc as dm
import numpy as np
import pytest
from independent import assert_close

SAMPLE = Path(__file__).parent / "data/pickles/0.1.0.pickle"


@pytest.fixture(params=["as saved", "saved again"])
def old(request):
    samples = pickle.loads(SAMPLE.read_bytes())
    return samples if request.param == "as saved" else pickle.loads(pickle.dumps(samples))


def test_a_controller_and_its_parts_repeat_the_run(old):
    rebuilt = dm.DiffMPC(old["model"], 4, old["cost"], old["limits"])
    for mpc in (old["mpc"], rebuilt, old["scenario"].mpc):
        run = dm.rollout(mpc, old["task"], old["loss"])
        assert_close(run.x, old["rollout"].x, 1e-7)
        assert_close(run.gradient, old["rollout"].gradient, 1e-6)
    noisy = dm.rollout(rebuilt, old["task"], old["loss"], old["plant"])
    assert noisy.loss == pytest.approx(old["noisy loss"], rel=1e-7)
    linear = dm.DiffMPC(old["linear"], 3, old["quadratic"])
    assert linear.parameters["mass"] == old["parameter"].value == 1.5
    assert_close(old["projection"]([1, 1])[0], [0.5, 0.5], 1e-8)


def test_results_keep_their_fields_tables_and_plots(old):
    result, run = old["result"], old["rollout"]
    again = dm.tune(old["mpc"], old["task"], old["loss"], 3, progress=False)
    assert_close([e.theta for e in result.history], [e.theta for e in again.history], 1e-6)
    assert str(result.diagnose()) == str(old["diagnosis"])
    assert "Q[angle, angle]" in str(result) and "Q[angle, angle]" in str(run)
    assert result.plot().axes
    assert (run.t[-1], run.x_ref[-1].tolist()) == (0.8, [0.5, 0])
    assert run.active == dm.rollout(old["mpc"], old["task"]).active
    assert old["check"].error < 1e-4
    solution = old["mpc"].solve([0.1, 0])
    assert_close(old["jacobian"].du0_dx0, solution.jacobian().du0_dx0, 1e-7)
    assert_close(old["pullback"].theta, solution.vjp(u=np.ones((4, 1))).theta, 1e-7)
    assert old["acados"].W_e.tolist() == [[1, 0], [0, 1]]
    assert old["log"].u.tolist() == [[1]]
    assert (old["error"].step, old["error"].constraint) == (3, "wall")


def test_tuners_go_on(old):
    for tuner, theta in zip(old["tuners"], old["next thetas"], strict=True):
        assert_close(tuner.ask().theta, theta, 1e-9)
        for _ in range(3):
            tuner.tell(dm.rollout(tuner.ask(), old["task"], old["loss"]))
        assert tuner.result.loss < old["rollout"].loss


def test_what_holds_a_family_and_specs_goes_on():
    pytest.importorskip("numpy._core", reason="NumPy 1.26.0 reads no arrays that NumPy 2 pickled")
    old = pickle.loads(SAMPLE.with_name("families.pickle").read_bytes())
    mpc, task, loss, family, require = old["problem"]
    run = dm.rollout(mpc, task, loss, family.sample(2)[0])
    assert_close(run.gradient, old["run"].gradient, 1e-6)
    old["tuner"].tell(old["run"])
    assert old["tuner"].history[0].loss == pytest.approx(run.loss)
    again = dm.assess(old["result"].mpc, task, loss, family, require, samples=2)
    for report in (old["report"], old["unprinted"]):
        assert_close(report.rmse, again.rmse, 1e-7)
        assert report.delay_margin == again.delay_margin
        assert "control_rate" in str(report) and report.plot().axes
    assert str(old["result"].diagnose()) == str(old["diagnosis"])
    assert "overshoot" in str(old["result"]) and old["result"].plot().axes
    assert old["runner"].step([0, 0], [1, 0]) > 0


def test_a_fit_keeps_its_family_and_its_score():
    old = pickle.loads(SAMPLE.with_name("fit.pickle").read_bytes())
    fit = old["fit"]
    assert str(fit) == old["text"] and fit.plot().axes
    assert_close(fit.score([old["run"]]), fit.rmse, 0.05)
    drawn = fit.family.sample(4)
    assert np.ptp([each.gain for each in drawn]) == pytest.approx(np.ptp(old["gains"]), rel=0.5)
