"""Short flights in the real simulator."""

import difftune_mpc as dm
import numpy as np
import pytest
from independent import assert_close
from rotorpy.environments import Environment
from rotorpy.trajectories.circular_traj import ThreeDCircularTraj
from rotorpy.vehicles.hummingbird_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from rotorpy.wind.default_winds import ConstantWind

CIRCLE = ThreeDCircularTraj(center=np.array([-1, 0, 0]), freq=np.full(3, 0.1))
LOSS = dm.TrackingLoss([0, 1, 2])


def controller(vehicle="hummingbird", *limits):
    cost = dm.TrackingCost([5] * 3 + [0.1] * 7 + [0.05] * 3, 0.1)
    return dm.DiffMPC(
        dm.rotorpy.model(vehicle), 10, cost, [dm.rotorpy.thrust_bounds(vehicle), *limits]
    )


def fly(pilot, seconds, abstraction="cmd_motor_thrusts"):
    still = {name: np.zeros(3) for name in ("x", "v", "w", "wind")}
    hover = np.full(4, np.sqrt(quad_params["mass"] * 9.81 / 4 / quad_params["k_eta"]))
    vehicle = Multirotor(
        quad_params, still | {"q": np.array([0, 0, 0, 1.0]), "rotor_speeds": hover}, abstraction
    )
    return Environment(vehicle, pilot, CIRCLE, sim_rate=100).run(t_final=seconds)


@pytest.mark.parametrize(
    "vehicle", ["hummingbird", "crazyflie", "crazyfliebrushless", "px4_sihsim_quadx"]
)
def test_the_model_predicts_the_simulator_without_aerodynamics(vehicle):
    plant, model = dm.rotorpy.Plant(vehicle, 0.01, aero=False), dm.rotorpy.model(vehicle, 0.01)
    x = plant.reset(np.array([0, 0, 0, 1, 2, 3, 0.7, 0.1, -0.5, 0.5, 0.3, -0.2, 0.4]), 0)
    u = dm.rotorpy.task(vehicle, CIRCLE).u_ref * [1.02, 0.99, 1, 0.98]
    # The model has no motor lag, so the rotors start at their commanded speed.
    plant._state["rotor_speeds"] = np.sqrt(u / plant._body.k_eta)
    assert_close(plant.step(u) - x, model.step(x, u) - x, 1e-4)


def test_tuning_against_the_simulator_lowers_the_error_and_follows_its_seed():
    task, plant = dm.rotorpy.task(quad_params, CIRCLE, duration=1), dm.rotorpy.Plant(quad_params)
    np.random.seed(1)  # noqa: NPY002
    result = dm.tune(controller(), task, LOSS, 3, plant=plant, progress=False)
    assert np.random.random() == np.random.RandomState(1).random()  # noqa: NPY002
    assert result.rmse < 0.8 * result.history[0].rmse
    assert dm.rollout(result.mpc, task, LOSS, plant).loss == result.loss
    with pytest.raises(ValueError, match=r"dt=0\.005"):
        dm.rollout(result.mpc, dm.rotorpy.task(quad_params, CIRCLE, dt=0.01), LOSS, plant)


def test_the_controller_drops_into_an_environment():
    plant = dm.rotorpy.Plant(quad_params, 0.01, noise=False)
    wanted = dm.rollout(controller(), dm.rotorpy.task(quad_params, CIRCLE, 1, 0.01), LOSS, plant).x[
        :, :3
    ]
    # Without the trajectory it extrapolates, from a jerk whose z has the wrong sign in RotorPy 3.0.
    for trajectory, abstraction, within in [
        (CIRCLE, "cmd_motor_thrusts", 1e-4),
        (None, "cmd_motor_speeds", 1e-2),
    ]:
        pilot = dm.rotorpy.Controller(controller(), quad_params, trajectory)
        assert_close(fly(pilot, 1, abstraction)["state"]["x"][:101], wanted, within)
        assert not pilot.failures


def test_the_controller_looks_ahead_by_stages_of_unequal_length():
    model = dm.rotorpy.model(quad_params, [0.05] * 3 + [0.1] * 3)
    mpc = dm.DiffMPC(model, 6, dm.TrackingCost(1, 1))
    state = {"x": np.zeros(3), "v": np.zeros(3), "q": np.array([0, 0, 0, 1]), "w": np.zeros(3)}
    command = dm.rotorpy.Controller(mpc, quad_params, CIRCLE).update(0, state, CIRCLE.update(0))
    run = dm.rollout(mpc, dm.rotorpy.task(quad_params, CIRCLE, 0.05, 0.05))
    assert_close(command["cmd_motor_thrusts"], run.u[0], 1e-7)


def test_after_a_failed_solve_the_controller_flies_its_last_plan_and_says_so():
    mpc = controller("hummingbird", dm.StateBounds(-20, 20))
    pilot = dm.rotorpy.Controller(mpc, quad_params, CIRCLE)
    state = {"x": np.zeros(3), "v": np.zeros(3), "q": np.array([0, 0, 0, 1]), "w": np.zeros(3)}
    pilot.update(0, state, CIRCLE.update(0))
    flight = dm.rotorpy.task("hummingbird", CIRCLE, 0.05, 0.05)
    rows = dm._closed_loop.sample_task(flight, mpc).x_ref[0][: mpc.horizon + 1]
    plan = mpc.solve(flight.x0, rows, flight.u_ref).u
    with pytest.warns(RuntimeWarning, match="last plan"):
        command = pilot.update(0.11, state | {"x": np.full(3, 99.0)}, CIRCLE.update(0.11))
    np.testing.assert_allclose(command["cmd_motor_thrusts"], plan[2])
    pilot.update(0.12, state, CIRCLE.update(0.12))
    assert [(t, type(error)) for t, error in pilot.failures] == [(0.11, dm.InfeasibleError)]


@pytest.mark.parametrize("abstraction", ["ctbm", "ctbr", "ctatt", "acc", "vel"])
def test_rotorpys_inner_loops_give_the_planned_thrust_and_moment(abstraction):
    state = {"x": np.zeros(3), "v": np.array([0.1, 0, 0]), "w": np.array([0.1, -0.2, 0])}
    state["q"] = np.array([0, np.sin(0.05), 0, np.cos(0.05)])
    command = dm.rotorpy.Controller(controller(), quad_params).update(0, state, CIRCLE.update(0))
    body = Multirotor(quad_params, control_abstraction=f"cmd_{abstraction}")
    flown = body.f_to_TM @ (body.k_eta * body.get_cmd_motor_speeds(state, command) ** 2)
    assert flown[0] == pytest.approx(command["cmd_thrust"])
    own_heading = abstraction in ("acc", "vel")
    axes = slice(2 if own_heading else 3)
    assert_close(flown[1:][axes], command["cmd_moment"][axes], 0.02 if own_heading else 1e-9)


def test_a_flight_leaves_a_waiting_normal_draw_in_numpys_stream():
    plant = dm.rotorpy.Plant(quad_params)
    plant.reset(np.eye(13)[6], 0)
    np.random.seed(0)  # noqa: NPY002
    np.random.randn()  # noqa: NPY002
    plant.step(np.ones(4))
    assert np.random.randn() == np.random.RandomState(0).randn(2)[1]  # noqa: NPY002


def test_a_checkpoint_knows_its_wind(tmp_path):
    def tune(speed):
        plant = dm.rotorpy.Plant(quad_params, wind=ConstantWind(speed, 0, 0))
        task = dm.rotorpy.task(quad_params, CIRCLE, 0.02)
        return dm.tune(controller(), task, LOSS, 1, plant=plant, checkpoint=tmp_path / "c").loss

    assert tune(1) == tune(1)
    with pytest.raises(ValueError, match="differs in its wind"):
        tune(15)


def test_both_adapters_feed_an_estimator_only_its_signals():
    model, vehicle = dm.rotorpy.model("hummingbird"), "hummingbird"
    measured = [name for name in model.state_names if name[0] != "v"]
    estimator = dm.Estimator(measured, 0.002, offset_free=["px", "py", "pz"])
    cost, limits = dm.TrackingCost([20] * 3 + [1] * 10, 1), dm.rotorpy.thrust_bounds(vehicle)
    mpc = dm.DiffMPC(model, 10, cost, limits, lag=0.005, estimator=estimator)
    pilot = dm.rotorpy.Controller(mpc, vehicle, CIRCLE)
    flown = fly(pilot, 3)
    assert not pilot.failures
    assert np.abs(flown["state"]["x"] - flown["flat"]["x"])[-50:].max() < 0.15
    flight = dm.rotorpy.task(vehicle, CIRCLE, 2, dt=0.01)
    run = dm.rollout(mpc, flight, plant=dm.rotorpy.Plant(vehicle, 0.01))
    assert np.abs(run.estimate - run.x)[-50:, 3:6].max() < 0.1
