"""Tuning on families of plants, under specs."""

import difftune_mpc as dm
import joblib
import numpy as np
import pytest
from difftune_mpc import Plant, Range, specs
from independent import assert_close

CART = dm.systems.double_integrator(0.1)
MPC, STEP = dm.DiffMPC(CART, 10, dm.TrackingCost(1, 1)), dm.Task([0, 0], [1, 0], 50)
POSITION = dm.TrackingLoss("p")
FAMILY = Plant(delay=Range(0, 0.1), lag=Range(0, 0.1), measurement_noise=0.005)


def tune(*args, **options):
    return dm.tune(*args, progress=False, **options)


def thetas(result):
    return [episode.theta.tolist() for episode in result.history]


@pytest.mark.parametrize(
    ("name", "delay", "lag", "noise", "limit", "prototype"),
    [
        ("quadrotor_real", 0.02, Range(0.01, 0.04), 0.005, 0.003, 0.076),
        ("unicycle_1", 0.1, Range(0, 0.2), 0.01, 0.05, 0.320),
    ],
)
def test_unseen_plants_do_as_well_as_with_a_penalty_chosen_by_hand(
    name, delay, lag, noise, limit, prototype
):
    family = Plant(delay=Range(0, delay), lag=lag, gain=Range(0.85, 1.15), measurement_noise=noise)
    mpc, task, loss, _ = dm.scenarios.load(name)
    result = tune(mpc, task, loss, plant=family, require=[specs.control_rate(limit)])
    report = dm.assess(result.mpc, task, loss, family, samples=24)
    assert result.met and not report.failures
    assert np.sqrt(np.mean(report.rmse**2)) <= 1.1 * prototype
    assert report.control_rate <= 1.1 * limit


def test_tuned_on_slow_motors_the_quadrotor_flies_rotorpys_crazyflie():
    case = dm.scenarios.load("quadrotor_real")
    mpc = tune(*case[:3], plant=case.plant, require=case.require).mpc
    for size, period, most in [(1, 10, 0.07), (2, 12, 0.11)]:
        task = dm.rotorpy.task("crazyflie", dm.trajectories.lissajous(size, period), period, 0.01)
        run = dm.rollout(mpc, task, case.loss, dm.rotorpy.Plant("crazyflie", 0.01), gradient=False)
        assert run.rmse <= most


def test_the_result_is_the_constrained_minimum():
    from scipy.optimize import minimize

    def figures(z):
        run = dm.rollout(MPC.with_theta(np.exp([*z, 0])), STEP, POSITION, gradient=False)
        return run.loss, np.sqrt(np.mean(run.u**2))

    limit = {"type": "ineq", "fun": lambda z: 0.297 - figures(z)[1]}
    best = minimize(lambda z: figures(z)[0], [0, 0], constraints=limit, bounds=[(-4.6, 6.9)] * 2)
    for start in ([1, 1, 1], [900, 0.1, 0.1]):
        result = tune(MPC.with_theta(start), STEP, POSITION, require=specs.effort(0.3))
        assert result.met
        assert result.loss == pytest.approx(best.fun, rel=0.01)
        assert result.loss == min(episode.loss for episode in result.history if episode.met)


def test_many_parameters_tune_under_a_spec(task, loss):
    cost = dm.TrackingCost(np.eye(3), np.eye(2), per_stage=True)
    mpc = dm.DiffMPC(dm.systems.unicycle(), 30, cost)
    result = tune(mpc, task, loss, require=specs.control_rate(0.02))
    assert result.met
    assert result.loss < 0.3 * result.history[0].loss


def test_specs_that_conflict_are_named_with_their_excess():
    require = [specs.effort(0.05), specs.settling("p", 0.02, 1)]
    with pytest.warns(UserWarning, match="no episode met all specs"):
        result = tune(MPC, STEP, POSITION, require=require)
    x = result.runs[0].x[10:, 0]
    assert not result.met
    assert result.unmet["settling(p, within 1 s)"] == pytest.approx(np.abs(x - 1).max() - 0.02)
    assert "NOT MET, by" in str(result)


def test_every_back_end_a_list_and_a_checkpoint_give_the_same_bits(tmp_path):
    def history(plant=FAMILY, episodes=4, limit=0.2, **options):
        require = [specs.control_rate(limit), specs.overshoot("p", 0.05)]
        return thetas(
            tune(
                MPC,
                [STEP, STEP],
                POSITION,
                episodes,
                plant=plant,
                samples=3,
                require=require,
                **options,
            )
        )

    serial = history(n_jobs=1)
    assert history() == history(FAMILY.sample(3)) == serial
    with joblib.parallel_config("loky", n_jobs=2):
        assert history() == serial
    history(episodes=2, checkpoint=tmp_path / "c")
    assert history(checkpoint=tmp_path / "c") == serial
    for change, part in [({"limit": 0.3}, "specs"), ({"plant": FAMILY.sample(3, 1)}, "plant")]:
        with pytest.raises(ValueError, match=f"differs in its {part}"):
            history(checkpoint=tmp_path / "c", **change)


def test_ask_and_tell_have_specs_for_rollouts_and_logs():
    plant, require = Plant(lag=0.1, delay=0.1), [specs.control_rate(0.2)]
    wanted = tune(MPC, STEP, POSITION, 4, plant=plant, require=require)
    for logged in (False, True):
        tuner = dm.Tuner(MPC, require=require)
        for _ in range(4):
            run = dm.rollout(tuner.ask(), STEP, POSITION, plant)
            tuner.tell(
                dm.replay(run.mpc, STEP, run.x, run.u, POSITION, like=plant) if logged else run
            )
        assert_close(thetas(tuner.result), thetas(wanted), 1e-6)
        assert tuner.result.met


WALL = dm.DiffMPC(
    CART,
    6,
    dm.TrackingCost([9, 1], 0.1),
    [dm.ControlBounds(-1, 1), dm.StateBounds(upper={"p": 1.1})],
)
PENDULUM = dm.DiffMPC(
    dm.Model.continuous(lambda x, u: [x[1], u[0] + x[0] ** 3], 2, 1, 0.1),
    8,
    dm.TrackingCost([300, 1], 0.1),
)


@pytest.mark.parametrize(
    ("mpc", "task", "family"),
    [
        (WALL, STEP, Plant(lag=Range(0, 0.3))),
        (PENDULUM, dm.Task([0.3, 0], [0, 0], 100), Plant(delay=Range(0, 0.2))),
    ],
    ids=["infeasible", "unstable"],
)
def test_a_start_that_fails_on_some_plants_ends_failing_on_none(mpc, task, family, tmp_path):
    assert 0 < dm.assess(mpc, task, plant=family, samples=8, seed=0).failures < 8
    with pytest.raises(dm.SolveError, match="none of 1 trials"):
        tune(mpc, task, episodes=1, plant=family, checkpoint=tmp_path / "c")
    result = tune(mpc, task, plant=family, checkpoint=tmp_path / "c")
    assert thetas(result) == thetas(tune(mpc, task, plant=family))
    assert result.history[0].failure and "RMSE inf before" in str(result)
    assert not dm.assess(result.mpc, task, plant=family, samples=8, seed=0).failures
    assert result.plot().axes


def test_weights_that_lose_control_of_the_plants_are_a_start_too():
    case = dm.scenarios.load("quadrotor_real")
    eager = tune(*dm.scenarios.load("quadrotor_1")[:3]).mpc
    result = tune(eager, case.task, case.loss, plant=case.plant, require=case.require)
    assert result.history[0].rmse > 1
    assert result.met and result.rmse < 0.15


def test_a_bound_that_is_ridden_holds_on_a_hundred_unseen_plants():
    margin, limit = dm.Parameter("margin", 0.0, bounds=(0, 0.3)), dm.StateBounds(upper={"v": 1})
    # The margin grows along the horizon, which leaves each plan room for the next one's noise.
    tightened = [[np.inf, 1 - margin * min(t, 5) / 5] for t in range(1, 11)]
    mpc = dm.DiffMPC(
        CART,
        10,
        dm.TrackingCost(1, 1),
        [dm.ControlBounds(-0.5, 0.5), dm.StateBounds(upper=tightened)],
    )
    task = dm.Task([0, 0], [8, 0], 120)
    family = Plant(lag=Range(0.05, 0.3), gain=Range(0.9, 1.1), measurement_noise=0.02)
    on_model = tune(
        dm.DiffMPC(CART, 10, dm.TrackingCost(1, 1), [dm.ControlBounds(-0.5, 0.5), limit]),
        task,
        POSITION,
    )
    assert dm.assess(on_model.mpc, task, plant=family).failures > 16
    result = tune(mpc, task, POSITION, plant=family, require=specs.keep(limit), samples=16)
    report = dm.assess(result.mpc, task, POSITION, family, specs.keep(limit), samples=100)
    assert result.met and report.met and not report.failures
    assert max(run.x[:, 1].max() for run in result.runs) > 0.9


def test_a_reactors_step_response_is_tuned_to_its_overshoot_and_settling_time():
    def van_de_vusse(x, u):
        a, b, hot, jacket = x
        k1, k3 = (
            1.287e12 * np.exp(-9758.3 / (hot + 273.15)),
            9.043e9 * np.exp(-8560 / (hot + 273.15)),
        )
        wall, heat = 866.88 * (hot - jacket), 4.2 * k1 * a - 11 * k1 * b - 41.85 * k3 * a * a
        warming = u[0] * (130 - hot) - (heat + wall / 10.01) / (0.9342 * 3.01)
        return [
            u[0] * (5.1 - a) - k1 * a - k3 * a * a,
            k1 * (a - b) - u[0] * b,
            warming,
            (u[1] + wall) / 10,
        ]

    cost = dm.TrackingCost([0, 2, 0, 0], 0, rate=[2e-3, 5e-10])
    mpc = dm.DiffMPC(
        dm.Model.continuous(van_de_vusse, 4, 2, 0.005),
        20,
        cost,
        dm.ControlBounds([5, -8500], [100, 0]),
    )
    task = dm.Task([0.8, 0.5, 134.14, 130], [0, 0.9, 0, 0], 60, u_prev=[10, -1000])
    require, plant = [specs.overshoot(1, 0.005), specs.settling(1, 0.01, 0.1)], Plant(lag=0.01)
    assert not dm.assess(mpc, task, plant=plant, require=require).met
    result = tune(mpc, task, dm.TrackingLoss(1), plant=plant, require=require)
    b = dm.rollout(result.mpc, task, plant=plant).x[:, 1]
    assert result.met and b.max() <= 0.905 and np.abs(b[20:] - 0.9).max() <= 0.01
