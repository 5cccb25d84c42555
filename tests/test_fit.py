import itertools
import runpy
import warnings
from pathlib import Path

import difftune_mpc as dm
import numpy as np
import pytest

TRUTH = {"gravity": 5.0, "friction": 0.8, "lag": 0.06, "gain": 1.2}


def pendulum(gravity, friction):
    """Upright, and so unstable."""
    return dm.Model.continuous(
        lambda x, u: [x[1], gravity * np.sin(x[0]) - friction * x[1] + u[0]], 2, 1, 0.02
    )


MODEL = pendulum(dm.Parameter("gravity", 3.0), dm.Parameter("friction", 0.3))
UNKNOWN = dm.Plant(
    MODEL, lag=dm.Parameter("lag", 0.02), gain=dm.Parameter("gain", 1.0), delay=dm.Range(0, 0.08)
)
MPC = dm.DiffMPC(pendulum(4, 0.5), 20, dm.TrackingCost([30, 1], 0.2))
TASK = dm.Task([0, 0], lambda t: [0.6 * np.sign(np.sin(2 * t)), 0], 400)


def logged(seed):
    """In closed loop, as the controller saw it."""
    noise = 0.005 * np.random.default_rng(seed).standard_normal((TASK.steps + 1, 2))
    model, x, level, queue, plan, rows = pendulum(5, 0.8), np.zeros(2), 0, [0, 0], None, []
    for k in range(TASK.steps + 1):
        plan = MPC.solve(x + noise[k], TASK.x_ref(0.02 * k), warm_start=plan)
        rows.append([*(x + noise[k]), plan.u0[0]])
        queue.append(plan.u0[0])
        level += (1 - np.exp(-0.02 / 0.06)) * (queue.pop(0) - level)
        x = model.step(x, 1.2 * level)
    return np.array(rows)[:, :2], np.array(rows)[:-1, 2:]


def holds_the_truth(family):
    ranges = family.parameters | {"lag": family.lag, "gain": family.gain, "delay": family.delay}
    return all(ranges[n].low <= v <= ranges[n].high for n, v in (TRUTH | {"delay": 0.04}).items())


def test_a_fitted_delay_is_lost_only_at_a_longer_period():
    mpc = dm.DiffMPC(dm.systems.double_integrator(0.1), 10, dm.TrackingCost(1, 1))
    run = dm.rollout(mpc, dm.Task([0, 0], [1, 0], 60), plant=dm.Plant(delay=0.1))
    family = dm.fit(dm.Plant(mpc.model, delay=dm.Range(0, 0.3)), [(run.x, run.u)]).family
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not dm.assess(mpc, dm.Task([0, 0], [1, 0], 60), plant=family).failures
    with pytest.warns(RuntimeWarning, match="simulated as only 0 s"):
        dm.assess(mpc, dm.Task([0, 0], [1, 0], 20, dt=0.4), plant=family)
    short = dm.fit(dm.Plant(mpc.model, delay=dm.Range(0.02, 0.04)), [(run.x, run.u)]).family
    with pytest.warns(RuntimeWarning, match="simulated as only 0 s"):
        dm.assess(mpc, dm.Task([0, 0], [1, 0], 60), plant=short)


@pytest.mark.parametrize(
    ("seeds", "least"), [(5, 4), pytest.param(100, 90, marks=pytest.mark.heavy)]
)
def test_the_unknowns_come_back_and_the_family_holds_them(seeds, least):
    fits = [dm.fit(UNKNOWN, [logged(seed)]) for seed in range(seeds)]
    for fit in fits:
        assert fit.parameters == pytest.approx(TRUTH, rel=0.05)
        assert (fit.delay, fit.undetermined) == (pytest.approx(0.04), [])
    assert sum(holds_the_truth(fit.family) for fit in fits) >= least
    scores = [(fit.parameters[n] - v) / fit.std[n] for fit in fits for n, v in TRUTH.items()]
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 2


def test_the_results_go_into_a_controller_and_into_tune():
    fit = dm.fit(UNKNOWN, [logged(0), logged(1)])
    mpc = dm.DiffMPC(fit.model, 20, dm.TrackingCost(1, 1))
    assert mpc.parameter_names == ["Q[x0]", "Q[x1]", "R[u0]"]
    np.testing.assert_allclose(fit.model.step([1, 1], 1), pendulum(5, 0.8).step([1, 1], 1), 1e-3)
    task = dm.Task([0, 0], [0.5, 0], 100)
    result = dm.tune(mpc, task, plant=fit.family, episodes=4, progress=False)
    assert (
        dm.rollout(result.mpc, task, plant=fit.plant).loss
        < dm.rollout(mpc, task, plant=fit.plant).loss
    )
    assert "friction" in str(fit) and len(fit.plot().axes) == 2


def test_what_the_runs_do_not_determine_is_named():
    mass, idle = dm.Parameter("mass", 1.0), dm.Parameter("idle", 1.0)
    gravity, friction = dm.Parameter("gravity", 3.0), dm.Parameter("friction", 0.3)

    def rhs(x, u):
        return [x[1], gravity * np.sin(x[0]) - friction * x[1] + u[0] / mass + idle * (x[0] > 9)]

    plant = dm.Plant(
        dm.Model.continuous(rhs, 2, 1, 0.02), lag=0.06, delay=0.04, gain=dm.Parameter("gain", 1.0)
    )
    fit = dm.fit(plant, [logged(0)])
    assert fit.undetermined == ["mass", "idle", "gain"]
    assert fit.parameters["gain"] / fit.parameters["mass"] == pytest.approx(1.2, rel=0.02)


def test_runs_that_cannot_be_fitted():
    x, u = logged(0)
    for runs, message in [
        ([(x[:6], u[:5])], "too short"),
        ([(x, u[1:])], "shapes"),
        ([], "at least one"),
    ]:
        with pytest.raises(ValueError, match=message):
            dm.fit(UNKNOWN, runs)
    with pytest.raises(ValueError, match="nothing to fit"):
        dm.fit(pendulum(1, 1), [(x, u)])


@pytest.mark.heavy
def test_the_whole_road_cuts_the_error_to_a_third(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before, after = runpy.run_path(str(Path(__file__).parents[1] / "examples/whole_road.py"))[
        "main"
    ]()
    assert after <= before / 3


def test_two_lags_that_can_swap_are_named_where_the_model_is_not_exact():
    """The actuator is continuous, so the sampled lag errs in a way that favours the wrong twin."""
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(-1, 1, 150), 6)[:, None]
    machine = dm.Model.linear([[-0.03, 0.1], [0, -1]], [[0], [1]], 2.0, continuous=True)
    x = np.array(list(itertools.accumulate(u, machine.step, initial=np.zeros(2))))
    y = x[:, :1] + 0.002 * rng.standard_normal((len(x), 1))
    b, c = dm.Parameter("b", 0.2), dm.Parameter("c", 0.05)
    model = dm.Model.continuous(lambda x, u: [b * u[0] - c * x[0]], 1, 1, 2.0)
    real = dm.fit(dm.Plant(model, lag=dm.Parameter("lag", 2.0)), [(y, u)])
    assert abs(real.parameters["c"] - 0.03) < 2 * real.std["c"] and "c" in real.undetermined
    assert "Other values fit as well" in str(real)
    bounded = dm.fit(dm.Plant(model, lag=dm.Parameter("lag", 2.0, (0, 10))), [(y, u)])
    assert bounded.parameters["c"] == pytest.approx(0.03, rel=0.05)
