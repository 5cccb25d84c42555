"""`offset_free` alone, with unit weights and no `u_ref`, on machines that are not their model."""

import difftune_mpc as dm
import numpy as np
import pytest
import scipy.optimize
from independent import assert_close
from plants import cart, pendulum


def heaters(x, u):
    flow = (x[0] - x[1]) / 300
    return [
        0.006 * u[0] - (x[0] - 21) / 100 - flow,
        0.004 * u[1] - (x[1] - 21) / 100 + flow,
        (x[0] - x[2]) / 20,
        (x[1] - x[3]) / 20,
    ]


def tanks(x, u):
    upper, lower = np.sqrt(np.maximum(x, 1e-9))
    return [0.03 * u[0] - 0.05 * upper, 0.05 * upper - 0.05 * lower]


def reactor(x, u):
    rate = 7.2e10 * np.exp(-8750 / x[1]) * x[0]
    return [1 - x[0] - rate, 350 - x[1] + 209.2 * rate + 2.092 * (u[0] - x[1])]


def balance(x, u):
    return [x[2], x[3], u[0], 9.81 * np.sin(x[1]) - u[0] * np.cos(x[1])]


def model_of(rhs, nx, nu, dt, **options):
    return dm.Model.continuous(rhs, nx, nu, dt, **options)


# The model, the horizon, the start, the set point of the first state that is named, what is
# measured and free of offset, and the push.
CASES = {
    "heaters": (model_of(heaters, 4, 2, 10), 15, [21] * 4, [45, 35], [2, 3], [2, 3], {"x0": 0.03}),
    "tanks": (model_of(tanks, 2, 1, 4), 15, [2, 2], [5], [1], [1], {"x1": -0.01}),
    "implicit tanks": (
        model_of(tanks, 2, 1, 4, integrator="radau"),
        *(15, [2, 2], [5], [0, 1], [1], {"x1": -0.01}),
    ),
    "reactor": (model_of(reactor, 2, 1, 0.05), 20, [0.88, 324], [335], [1], [1], {"x1": 4}),
    "cart": (cart(), 20, [0, 0], [1], [0], [0], {"v": 0.3}),
    "cart on a belt": (cart(), 20, [0, 0], [1], [0, 1], [0], {"p": 0.3, "force": -1}),
    "pendulum": (pendulum(), 20, [0, 0], [1], [0], [0], {"speed": 0.5}),
    "unstable": (model_of(lambda x, u: x + u, 1, 1, 0.1), 20, [0], [2], [0], [0], {"x0": 0.5}),
    "balance": (model_of(balance, 4, 1, 0.1), 40, [0] * 4, [0.5], [0, 1], [0], {"x3": 0.3}),
    "discrete": (
        dm.Model.discrete(lambda x, u: [0.9 * x[0] + 0.1 * x[1], 0.8 * x[1] + u[0]], 2, 1, 1.0),
        *(5, [0, 0], [3], [0], [0], {"x0": 0.2}),
    ),
}


def settled(name, gain=0.8, noise=0.01, limits=(), steps=900, **more):
    model, horizon, x0, goal, measured, exact, push = CASES[name]
    estimator = dm.Estimator(measured, noise, offset_free=exact, **more)
    mpc = dm.DiffMPC(model, horizon, dm.TrackingCost(1, 1), limits, estimator=estimator)
    x_ref = np.zeros(model.nx)
    x_ref[exact] = goal
    gain = 1 + (gain - 1) / 20 if name == "reactor" else gain
    plant, task = dm.Plant(gain=gain, disturbances=push), dm.Task(x0, x_ref, steps)
    run = dm.rollout(mpc, task, plant=plant, gradient=False)
    return run, np.abs(run.x[-20:, exact] - goal).max()


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("gain", "noise"), [(0.8, 0.01), (1.3, 1e-6), (0.8, 1.0)])
def test_no_offset_is_left(name, gain, noise):
    assert settled(name, gain, noise)[1] < 1e-6


def test_stated_disturbances_are_completed_but_alone_shown():
    run, offset = settled("cart on a belt", 1.0, disturbances=["force"])
    assert offset < 1e-6 and list(run.disturbances) == ["force"]
    assert run.disturbances["force"][-1] == pytest.approx(-1)


def test_other_units_give_the_same_loop():
    def controls(sx, su, time):
        def rhs(x, u):
            return sx * np.array(tanks(x / sx, u / su)) / time

        estimator = dm.Estimator([1], 0.01 * sx[1], offset_free=[1])
        cost, model = dm.TrackingCost(1 / sx**2, 1 / su**2), model_of(rhs, 2, 1, 4 * time)
        mpc = dm.DiffMPC(model, 10, cost, lag=3 * time, delay=4 * time, estimator=estimator)
        plant = dm.Plant(gain=0.8, measurement_noise=0.01 * sx[1])
        task = dm.Task(2 * sx, [0, 5] * sx, 100, u_prev=[2 * su])
        return dm.rollout(mpc, task, plant=plant, gradient=False).u / su

    assert_close(controls(np.array([1e4, 1e-3]), 1e5, 1e-3), controls(np.ones(2), 1, 1), 1e-6)


def test_outputs_settle_too():
    cost = dm.OutputCost(lambda x, u: [np.sin(x[0]), x[1]], 1, 1)
    estimator = dm.Estimator(["angle"], 0.01, offset_free=["y0"])
    mpc = dm.DiffMPC(pendulum(), 20, cost, estimator=estimator)
    plant = dm.Plant(gain=0.8, disturbances={"mass": 1.1})
    run = dm.rollout(mpc, dm.Task([0, 0], y_ref=[0.5, 0], steps=900), plant=plant, gradient=False)
    assert np.sin(run.x[-1, 0]) == pytest.approx(0.5, abs=1e-6)


def test_a_speed_is_held_while_the_position_runs_on():
    estimator = dm.Estimator(["p", "v"], 0.01, offset_free=["v"])
    mpc = dm.DiffMPC(cart(), 10, dm.TrackingCost([0, 1], 1), estimator=estimator)
    run = dm.rollout(mpc, dm.Task([0, 0], [0, 2], 400), plant=dm.Plant(gain=0.7), gradient=False)
    assert run.x[-1, 1] == pytest.approx(2, abs=1e-6)


def test_a_quadrotor_hovers_on_its_spot_in_wind():
    estimator = dm.Estimator(slice(None), 0.005, offset_free=["px", "py", "pz"])
    mpc = dm.DiffMPC(
        dm.systems.quadrotor(),
        10,
        dm.TrackingCost([30] * 3 + [1] * 10, 1),
        dm.ControlBounds(0, 0.14375),
        estimator=estimator,
    )
    plant = dm.Plant(gain=[0.9, 1, 1.05, 0.95], disturbances={"vx": 1.0})
    task = dm.Task(np.eye(13)[6], np.eye(13)[6] + 0.2 * np.eye(13)[0], 800, dt=0.025)
    assert_close(dm.rollout(mpc, task, plant=plant, gradient=False).x[-1, :3], [0.2, 0, 0], 1e-5)


def heated(x_ref, steps):
    estimator = dm.Estimator([2, 3], 0.1, offset_free=[2, 3])
    cost, limits = dm.TrackingCost([0, 0, 10, 10], 0.1), dm.ControlBounds(0, 100)
    mpc = dm.DiffMPC(CASES["heaters"][0], 15, cost, limits, estimator=estimator)
    task = dm.Task([21] * 4, x_ref, steps)
    return dm.rollout(mpc, task, plant=dm.Plant(gain=0.9), gradient=False)


def test_a_set_point_out_of_reach_gives_the_nearest():
    def steady(u):
        return scipy.optimize.fsolve(heaters, np.zeros(4), 0.9 * u)[2:]

    nearest = scipy.optimize.least_squares(
        lambda u: steady(u) - [80, 45], [50, 50], bounds=(0, 100)
    )
    assert_close(heated([0, 0, 80, 45], 400).x[-1, 2:], steady(nearest.x), 1e-4)


def test_nothing_winds_up_while_a_control_saturates():
    def recovery(steps):
        run = heated(lambda t: [0, 0, 90, 90] if t < 10 * steps else [0, 0, 40, 40], steps + 150)
        assert run.u[steps - 20].min() == pytest.approx(100)
        return run.x[steps:, 2:]

    assert_close(recovery(2000), recovery(200), 1e-4)
    assert_close(recovery(200)[-1], [40, 40], 1e-5)


def test_what_cannot_rest_is_refused():
    model = dm.Model.continuous(lambda x, u: [x[1], u[0] - x[0], u[1] - x[2]], 3, 2, 0.1)
    estimator = dm.Estimator([0, 1, 2], 0.1, offset_free=[0, 1])
    with pytest.raises(ValueError, match="can't hold x0, x1 at any constant reference"):
        dm.DiffMPC(model, 5, dm.TrackingCost(1, 1), estimator=estimator)


@pytest.mark.parametrize("outputs", [False, True])
def test_results_name_a_steady_offset_and_its_remedy(outputs):
    def reports(estimator):
        cost = dm.OutputCost(lambda x, u: x[:1], 1, 1) if outputs else dm.TrackingCost([1, 0], 1)
        mpc = dm.DiffMPC(cart(), 20, cost, estimator=estimator)
        task = dm.Task([0, 0], steps=300, **{"y_ref": [1]} if outputs else {"x_ref": [1, 0]})
        plant = dm.Plant(measurement_noise=0.001, disturbances={"v": dm.Range(0.1, 0.2)})
        result = dm.tune(mpc, task, episodes=1, plant=plant, progress=False)
        return map(str, [result, result.diagnose(), dm.assess(mpc, task, plant=plant, samples=4)])

    name = "y0" if outputs else "p"
    assert all(f"offset_free=['{name}']" in text for text in reports(None))
    assert not any("offset" in text for text in reports(dm.Estimator([0], 0.001, offset_free=[0])))


def test_a_result_names_the_weights_on_their_bounds_and_plots_its_estimates():
    estimator = dm.Estimator(["p"], 0.01, disturbances=["force"])
    mpc = dm.DiffMPC(cart(), 10, dm.TrackingCost(1, 1, bounds=(0.5, 2)), estimator=estimator)
    task, plant = dm.Task([0, 0], [1, 0], 40), dm.Plant(disturbances={"force": 0.3})
    result = dm.tune(mpc, task, dm.TrackingLoss("p"), 5, plant=plant, progress=False)
    assert "Ended on a bound: Q[v] (lower), R[force] (lower)" in str(result)
    (run,), (states, offsets) = result.runs, result.plot().subfigs[3].axes
    assert_close(states.lines[1].get_ydata(), run.estimate[:, 1], 0)
    assert_close(offsets.lines[0].get_ydata(), run.disturbances["force"], 0)


def test_a_reference_at_which_the_model_has_no_slope_does_no_harm():
    model = model_of(lambda x, u: [u[0] - np.sqrt(x[0]), np.sqrt(x[0]) - np.sqrt(x[1])], 2, 1, 0.5)
    estimator = dm.Estimator([1], 0.01, offset_free=[1])
    cost, limits = dm.TrackingCost([0, 1], 1), dm.ControlBounds(0.1, 3)
    mpc = dm.DiffMPC(model, 15, cost, limits, estimator=estimator)
    run = dm.rollout(mpc, dm.Task([1, 1], [0, 2], 200), gradient=False)
    assert run.x[-1, 1] == pytest.approx(2, abs=1e-6)


def test_a_parameter_that_acts_only_in_motion_is_completed():
    mass = dm.Parameter("mass", 1.0, (0.2, 5), tune=False)
    model = model_of(lambda x, u: [x[1], (u[0] - 2 * x[0] - x[1]) / mass], 2, 1, 0.1)
    estimator = dm.Estimator([0], 0.01, disturbances=[mass], offset_free=[0])
    mpc = dm.DiffMPC(model, 20, dm.TrackingCost(1, 1), estimator=estimator)
    run = dm.rollout(mpc, dm.Task([0, 0], [1, 0], 400), plant=dm.Plant(gain=0.8), gradient=False)
    assert run.x[-1, 0] == pytest.approx(1, abs=1e-6)


def test_a_wrong_gain_is_laid_on_the_controls_and_not_on_a_hidden_state():
    estimator = dm.Estimator(["px", "py"], 0.01, offset_free=["px", "py"])
    mpc = dm.DiffMPC(dm.systems.unicycle(), 20, dm.TrackingCost(1, 0.1), estimator=estimator)
    task = dm.Task(
        [0, 0, 0], lambda t: [2 * np.sin(t / 2), 2 - 2 * np.cos(t / 2), t / 2], 600, [1, 0.5]
    )
    run = dm.rollout(mpc, task, plant=dm.Plant(gain=0.9), gradient=False)
    assert np.abs(run.x - run.x_ref)[-200:].max() < 0.005
    sampled = dm.Model.linear(*cart().jacobians([0, 0], [0]), 0.1)
    estimator = dm.Estimator([0], 0.01, offset_free=[0])
    mpc = dm.DiffMPC(sampled, 20, dm.TrackingCost(1, 1), estimator=estimator)
    run = dm.rollout(mpc, dm.Task([0, 0], [1, 0], 300), plant=dm.Plant(disturbances={"u0": 1}))
    assert_close(run.estimate[-1], [1, 0], 1e-6)


def test_a_reference_that_only_creeps_is_a_set_point():
    creeping = heated(lambda t: [0, 0, 80 + 1e-9 * t, 45], 400)
    assert_close(creeping.x[-1], heated([0, 0, 80, 45], 400).x[-1], 1e-6)


def test_a_state_without_weight_has_no_offset_to_name():
    mpc = dm.DiffMPC(CASES["tanks"][0], 15, dm.TrackingCost([0, 1], 1))
    assert "offset_free=['x1']" in str(dm.assess(mpc, dm.Task([2, 2], [0, 5], 400)))


@pytest.mark.parametrize(("u_ref", "wanted"), [([1.0], 1.0), ([-1.0], -1.0), (None, -1.0)])
def test_of_two_steady_controls_u_ref_picks_one_and_else_the_acting_control(u_ref, wanted):
    model = dm.Model.continuous(lambda x, u: [u[0] ** 2 - x[0]], 1, 1, 0.1)
    estimator = dm.Estimator([0], 0.001, offset_free=[0])
    mpc = dm.DiffMPC(model, 10, dm.TrackingCost(1, 1), dm.ControlBounds(-2, 2), estimator=estimator)
    run = dm.rollout(mpc, dm.Task([0.5], [1], 150, u_ref, u_prev=[-0.1]), gradient=False)
    assert run.u[-1, 0] == pytest.approx(wanted, abs=1e-3)
