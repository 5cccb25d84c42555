import difftune_mpc as dm
import numpy as np
import pytest
from difftune_mpc._tuning.optimizers.chart import Chart
from difftune_mpc._tuning.optimizers.quadratic import Quadratic
from difftune_mpc._tuning.space import Space
from independent import assert_close, central
from plants import Unicycle
from scipy.optimize import minimize

OPTIMIZERS = [dm.TrustRegion(), dm.GradientDescent(0.3), dm.PolicySearch(samples=4)]


def tune(*args, **options):
    return dm.tune(*args, progress=False, **options)


def thetas(result):
    return np.array([episode.theta for episode in result.history])


@pytest.mark.parametrize("optimizer", OPTIMIZERS, ids=repr)
def test_the_result_is_the_best_episode_and_ask_tell_is_the_same_loop(mpc, task, loss, optimizer):
    tasks = [task, dm.Task([0, 0, 0], [0.5, 0.2, 0], 20)]
    result = tune(mpc, tasks, loss, 5, optimizer)
    runs = [dm.rollout(result.mpc, each, loss) for each in tasks]
    assert len(result.history) == 5
    assert result.loss == min(episode.loss for episode in result.history) < result.history[0].loss
    assert_close(
        [result.loss, result.rmse], np.mean([[r.loss, r.rmse] for r in runs], axis=0), 1e-9
    )

    tuner = dm.Tuner(mpc, optimizer)
    while len(tuner.history) < 5:
        tuner.tell([dm.rollout(tuner.ask(), each, loss) for each in tasks])
    assert_close(thetas(tuner.result), thetas(result), 1e-9)


def test_policy_search_follows_its_seed_and_improves(mpc, task, loss):
    a, b, c = (tune(mpc, task, loss, 6, dm.PolicySearch(), seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(thetas(a), thetas(b))
    assert not np.array_equal(thetas(a), thetas(c))
    assert len(a.history[0].sample_rmse) == 10
    assert max(a.history[-1].sample_rmse) < np.mean(a.history[0].sample_rmse)


@pytest.mark.parametrize(
    "optimizer", [dm.TrustRegion(), dm.GradientDescent(30), dm.PolicySearch(3, 4)], ids=repr
)
def test_full_matrices_stay_positive_definite(task, loss, optimizer):
    mpc = dm.DiffMPC(dm.systems.unicycle(), 6, dm.TrackingCost(np.eye(3), np.eye(2)))
    result = tune(mpc, task, loss, 12, optimizer)
    assert result.loss < 0.8 * result.initial_runs[0].loss
    for theta in thetas(result):
        for matrix in mpc.with_theta(theta).parameters.values():
            assert np.linalg.eigvalsh(matrix).min() > 0
            assert 0.01 <= np.diag(matrix).min() <= np.diag(matrix).max() <= 1000


def test_many_parameters_tune_without_a_gauss_newton_matrix(task, loss):
    mpc = dm.DiffMPC(
        dm.systems.unicycle(), 30, dm.TrackingCost(np.eye(3), np.eye(2), per_stage=True)
    )
    result = tune(mpc, task, loss)
    assert result.runs[0]._curvature is None
    assert result.loss < 0.1 * result.history[0].loss


def test_a_loss_without_curvature_tunes(mpc, task, loss):
    distance = dm.Loss(lambda x, u, x_ref, u_ref: np.sum(np.abs(x - x_ref)[:2]))
    for_squares = dm.rollout(tune(mpc, task, loss).mpc, task, distance)
    assert tune(mpc, task, distance).loss < for_squares.loss


def test_parameters_of_any_sign_and_size_are_found():
    target, gain = dm.Parameter("target", 0.0), dm.Parameter("gain", 2000.0)
    cost = dm.Cost(lambda x, u, x_ref, u_ref: (u[0] + 1e-4 * gain * (x[0] - target)) ** 2)
    mpc = dm.DiffMPC(dm.Model.linear(1, 1, dt=1), 1, cost)
    assert_close(tune(mpc, dm.Task([0], [-7], 10), episodes=25).theta / [-7, 1e4], [1, 1], 1e-3)


def test_a_zero_weight_stays_zero(task, loss):
    mpc = dm.DiffMPC(dm.systems.unicycle(), 5, dm.TrackingCost([1, 1, 0], 1))
    assert not thetas(tune(mpc, task, loss, 5))[:, 2].any()


def test_an_infeasible_trial_is_a_rejected_step():
    limits = [dm.ControlBounds(-1, 1), dm.StateBounds(upper=[1.02, np.inf])]
    mpc = dm.DiffMPC(dm.systems.double_integrator(0.1), 4, dm.TrackingCost(1, 1), limits)
    result = tune(mpc, dm.Task([0, 0], [1, 0], 60), dm.TrackingLoss([0]))
    assert any("infeasible" in cause for cause in result.diagnose().failures.values())
    assert np.inf in [episode.loss for episode in result.history]
    assert result.loss < 0.5 * result.history[0].loss


@pytest.mark.parametrize("optimizer", OPTIMIZERS[:2], ids=repr)
def test_a_diverging_trial_is_a_rejected_step(mpc, task, loss, optimizer):
    result = tune(mpc, task, loss, 5, optimizer, Unicycle(bad_run=2, fault=lambda x: x * np.inf))
    assert [episode.failure is None for episode in result.history] == [
        True,
        False,
        True,
        True,
        True,
    ]
    assert result.loss < result.history[0].loss


def test_a_plant_that_raises_keeps_the_earlier_episodes(mpc, task, loss):
    with pytest.raises(dm.PlantError) as caught:
        tune(mpc, task, loss, plant=Unicycle(bad_run=4, fault=lambda x: {}["sensor"]))
    assert isinstance(caught.value.__cause__, KeyError)
    np.testing.assert_array_equal(
        thetas(caught.value.result), thetas(tune(mpc, task, loss, 3, plant=Unicycle()))
    )


def test_ctrl_c_returns_the_best_so_far(mpc, task, loss):
    def press(x):
        raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted"):
        result = tune(mpc, task, loss, plant=Unicycle(bad_run=4, fault=press))
    assert result.interrupted
    np.testing.assert_array_equal(result.theta, tune(mpc, task, loss, 3, plant=Unicycle()).theta)


@pytest.mark.parametrize("seed", range(6))
def test_the_trust_region_copes_with_fresh_noise_and_a_wrong_slope(seed):
    mpc, task, loss, _ = dm.scenarios.load("unicycle_1")
    slipping = dm.Model.continuous(
        lambda x, u: [0.97 * u[0] * np.cos(x[2]), 0.97 * u[0] * np.sin(x[2]), 1.04 * u[1]],
        3,
        2,
        0.05,
    )
    plant, tuner = dm.NoisyPlant(slipping, 0.003, 0.003), dm.Tuner(mpc, dm.TrustRegion(0.5))
    for episode in range(25):
        flown = dm.rollout(
            tuner.ask(), task, loss, plant, gradient=False, seed=100 * seed + episode
        )
        tuner.tell(dm.replay(tuner.ask(), task, flown.x, flown.u, loss))
    best = tune(mpc, task, loss, plant=slipping).rmse
    assert dm.rollout(tuner.result.mpc, task, loss, slipping).rmse < 1.1 * best
    assert np.abs(np.diff(np.log(thetas(tuner.result)[-6:]), axis=0)).max() > 1e-3


def test_tell_refuses_runs_that_do_not_belong(mpc, task):
    tuner = dm.Tuner(mpc)
    tuner.tell(first := dm.rollout(mpc, task))
    for runs, message in [
        (first, "ask"),
        (dm.rollout(tuner.ask(), task, gradient=False), "gradient"),
        ([dm.rollout(tuner.ask(), task)] * 2, "same 1 tasks"),
    ]:
        with pytest.raises(ValueError, match=message):
            tuner.tell(runs)
    tuner.tell(None)
    assert [episode.loss for episode in tuner.history] == [first.loss, np.inf]


def test_the_diagnosis_names_active_rows_bounds_and_idle_weights():
    model = dm.Model.linear(np.eye(2), [0.1, 0], 0.1, state_names=["moved", "idle"])
    mpc = dm.DiffMPC(model, 3, dm.TrackingCost(1, 1, bounds=(0.5, 20)), [dm.ControlBounds(-1, 1)])
    result = tune(mpc, dm.Task([0, 1], [1, 0], 20))
    diagnosis, saturated = result.diagnose(), np.isclose(result.runs[0].u, 1).mean()
    assert diagnosis.active == {"ControlBounds[u0 upper]": pytest.approx(saturated)}
    assert diagnosis.at_bound == {"Q[moved]": "upper", "R[u0]": "lower"}
    assert diagnosis.no_effect == ["Q[idle]"]
    assert "Q[idle]" in str(diagnosis)


def test_the_gradient_check_tells_a_wrong_gradient_and_works_at_a_bound():
    mpc, task, loss, _ = dm.scenarios.load("unicycle_2")
    assert dm.check_gradient(mpc, task, loss, hessian="gauss_newton").error > 0.1
    assert dm.check_gradient(mpc.with_theta([1, 1, 0.01, 1, 1]), task, loss).error < 1e-5


def test_the_chart_inverts_and_has_its_jacobian():
    limits = dm.ControlBounds(dm.Parameter("free", -3.0), dm.Parameter("zero", 0.0, (-1, 2)))
    cost = dm.TrackingCost([[2, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 4]], [1, 3], rate=np.eye(2))
    mpc = dm.DiffMPC(dm.systems.unicycle(), 3, cost, [limits])
    chart = Chart(Space(mpc))
    z = chart.coordinates(mpc.theta)
    assert_close(chart.theta(z), mpc.theta, 1e-8)
    assert_close(chart.jacobian(z).toarray(), central(chart.theta, z), 1e-8)


@pytest.mark.parametrize("seed", range(20))
def test_the_step_is_the_minimum_within_ball_and_box(seed):
    from scipy.optimize import minimize

    rng = np.random.default_rng(seed)
    root, lower, upper = rng.normal(size=(4, 6)), -rng.random(6).round(1), rng.random(6).round(1)
    model = Quadratic.dense(3 * rng.normal(size=6), root.T @ root)
    step, ball = model.minimum(1.0, lower, upper), {"type": "ineq", "fun": lambda p: 1 - p @ p}
    best = minimize(
        lambda p: -model.decrease(p), np.zeros(6), bounds=np.c_[lower, upper], constraints=ball
    )
    assert np.linalg.norm(step) <= 1 + 1e-5
    np.testing.assert_array_equal(step, np.clip(step, lower, upper))
    assert model.decrease(step) >= -best.fun - 1e-4


def test_a_trial_that_loses_control_is_dropped_and_says_so():
    mpc = dm.DiffMPC(dm.systems.double_integrator(0.1), 10, dm.TrackingCost(1, 1))
    task, late = dm.Task([0, 0], [1, 0], 200), [dm.Plant(delay=0.1, lag=0.1), dm.Plant()]
    result = dm.tune(
        mpc, task, dm.TrackingLoss([0]), 6, dm.TrustRegion(6), plant=late, progress=False
    )
    dropped = [episode for episode in result.history if "dropped early" in (episode.failure or "")]
    assert dropped and result.loss < result.history[0].loss
    for episode in dropped:
        whole = dm.rollout(
            mpc.with_theta(episode.theta), task, dm.TrackingLoss([0]), late[0], False
        )
        assert episode.loss == np.inf and whole.loss > 20 * result.loss


def test_a_search_that_has_ended_runs_no_more_and_its_episodes_stay_true(monkeypatch):
    mpc = dm.DiffMPC(dm.systems.double_integrator(0.1), 10, dm.TrackingCost(1, 1))
    task, plant = dm.Task([0, 0], [1, 0], 60), dm.Plant(lag=0.1, measurement_noise=0.01)
    calls, run_all = [], dm._tuning.loop.run_all
    monkeypatch.setattr(dm._tuning.loop, "run_all", lambda *a: calls.append(1) or run_all(*a))
    result = dm.tune(mpc, task, episodes=40, plant=plant, progress=False)
    assert len(result.history) == 40 and len(calls) < 20
    again = dm.rollout(mpc.with_theta(result.history[-1].theta), task, plant=plant)
    assert again.loss == result.history[-1].loss
    best = minimize(
        lambda z: dm.rollout(mpc.with_theta(np.exp(z)), task, plant=plant).loss,
        np.log(result.theta),
        bounds=[np.log([0.01, 1000])] * 3,
    )
    assert result.loss < 1.02 * best.fun


def test_no_trial_is_dropped_while_a_spec_needs_a_far_higher_loss():
    model, noisy = dm.systems.double_integrator(0.1), dm.Plant(measurement_noise=0.005)
    mpc = dm.DiffMPC(model, 10, dm.TrackingCost([1000, 1], 0.01), dm.ControlBounds(-5, 5))
    task = dm.Task([0, 1], lambda t: [np.sin(t), np.cos(t)], steps=120)
    smooth = dm.specs.control_rate(0.075)
    result = dm.tune(mpc, task, dm.TrackingLoss([0]), 6, plant=noisy, require=smooth)
    assert result.met and not any(episode.failure for episode in result.history)


def test_a_search_goes_on_across_a_plateau_and_says_when_it_ends():
    """The pump is in percent and the level in metres, so at first the control hardly moves."""
    model = dm.Model.continuous(lambda x, u: [1e-4 * u[0] - 0.008 * np.sqrt(x[0])], 1, 1, 2.0)
    estimator = dm.Estimator([0], 0.001, offset_free=[0])
    cost, limits = dm.TrackingCost(1, 0.1), dm.ControlBounds(0, 100)
    mpc = dm.DiffMPC(model, 15, cost, limits, estimator=estimator)
    task, noisy = dm.Task([0.2], [0.3], 150, u_prev=[36]), dm.Plant(measurement_noise=0.001)
    result = dm.tune(mpc, task, episodes=30, plant=noisy, progress=False)
    assert result.loss < 0.5 * result.history[0].loss
    tried = len({episode.theta.tobytes() for episode in result.history})
    assert f"The search ended after {tried} episodes" in str(result)


def test_a_checkpoint_of_a_plant_that_differs_only_for_tuned_weights_is_refused(tmp_path):
    mpc = dm.DiffMPC(dm.systems.double_integrator(0.1), 10, dm.TrackingCost(1, 1))
    task, loss = dm.Task([0, 0], [1, 0], steps=60), dm.TrackingLoss([0])

    def tuned(most):
        plant = dm.Model.continuous(lambda x, u: [x[1], np.clip(u[0], -most, most)], 2, 1, 0.1)
        return dm.tune(mpc, task, loss, 6, plant=plant, checkpoint=tmp_path / "c.json")

    assert np.abs(tuned(50).initial_runs[0].u).max() < 1
    with pytest.raises(ValueError, match="differs in its plant"):
        tuned(1)


def test_a_search_that_is_stuck_outside_a_spec_goes_back_to_a_trial_that_met_it():
    """Near exact tracking, the effort has a local minimum above the limit."""
    model, loss = dm.systems.double_integrator(0.1), dm.TrackingLoss([0])
    task = dm.Task([0, 1], lambda t: [np.sin(t), np.cos(t)], steps=120)
    eager, gentle = (
        dm.tune(
            dm.DiffMPC(model, 10, dm.TrackingCost([Q, 1], R), dm.ControlBounds(-5, 5)),
            task,
            loss,
            30,
            require=dm.specs.effort(0.65),
        )
        for Q, R in ((100, 0.1), (1, 1))
    )
    assert eager.met and eager.loss == pytest.approx(gentle.loss, rel=0.05)
