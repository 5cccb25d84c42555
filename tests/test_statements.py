"""The ways to state a problem beyond an explicit model with a cost on its states."""

import pickle

import casadi as ca
import difftune_mpc as dm
import numpy as np
import pytest
from scipy.integrate import solve_ivp

CART = dm.systems.double_integrator(0.1)


def van_der_pol(x, u, stiffness=200):
    return [x[1], stiffness * ((1 - x[0] ** 2) * x[1] - x[0]) + u[0]]


def test_a_radau_step_follows_a_stiff_solver():
    model = dm.Model.continuous(van_der_pol, 2, 1, 0.1, "radau", 4)
    exact = solve_ivp(
        lambda t, x: van_der_pol(x, [3]), (0, 0.1), [2, 0], "LSODA", rtol=1e-11, atol=1e-12
    )
    np.testing.assert_allclose(model.step([2, 0], 3), exact.y[:, -1], atol=1e-4)


def test_a_dae_is_its_reduced_model_also_saved_and_in_its_gradient():
    drag = dm.Parameter("drag", 0.5, bounds=(0.1, 2))

    def residual(xdot, x, u, z):
        return [xdot[0] - x[1], 2 * xdot[1] - np.log(z[0]), np.log(z[0]) - u[0] + drag * x[1] ** 3]

    implicit = dm.Model.implicit(residual, 2, 1, 0.1, nz=1)
    plain = dm.Model.continuous(
        lambda x, u: [x[1], (u[0] - drag * x[1] ** 3) / 2], 2, 1, 0.1, substeps=8
    )
    first, second = (dm.DiffMPC(m, 6, dm.TrackingCost(1, 0.1)) for m in (implicit, plain))
    first, task = pickle.loads(pickle.dumps(first)), dm.Task([0, 0], [1, 0], 12, dt=0.05)
    np.testing.assert_allclose(*(dm.rollout(c, task).gradient for c in (first, second)), 1e-5)
    assert dm.check_gradient(first, task).error < 1e-5


def test_a_singular_dae_is_refused():
    with pytest.raises(ValueError, match="singular"):
        dm.Model.implicit(lambda xdot, x, u, z: [xdot[0] - z[0], x[0] - u[0]], 1, 1, 0.1, nz=1)


def test_casadis_solve_algebraic_states_and_functions():
    x, u, z = ca.MX.sym("x", 2), ca.MX.sym("u"), ca.MX.sym("z")
    rate = ca.solve(ca.blockcat([[2 + ca.cos(x[0]), 0.3], [1, 3]]), ca.vertcat(u, x[1]))
    for expr in (rate, ca.gradient(rate[0] * rate[1], x)):
        wanted = ca.Function("f", [x, u], [expr])([1, 2], 3).full().ravel()
        np.testing.assert_allclose(
            dm.Model.from_casadi(x, u, expr, 1, False).step([1, 2], 3), wanted
        )
    model = dm.Model.from_casadi(x, u, ca.vertcat(x[1], z), 0.1, z=z, alg=2 * z - u)
    np.testing.assert_allclose(model.step([0, 0], 4), [0.01, 0.2])
    disc = ca.Function("disc", [x, u], [ca.sumsqr(x) - 1])
    mpc = dm.DiffMPC(CART, 20, dm.TrackingCost([9, 0], 0.01), [dm.Constraint(disc)])
    assert np.linalg.norm(mpc.solve([0, 0], [3, 0]).x, axis=1).max() == pytest.approx(1)


def test_stages_of_unequal_length_see_the_reference_at_their_own_times():
    grid = [0.1, 0.2, 0.4]
    model = dm.Model.continuous(lambda x, u: u, 1, 1, grid)
    mpc = pickle.loads(pickle.dumps(dm.DiffMPC(model, 3, dm.TrackingCost(1, 0.1))))
    plan = mpc.solve(0, np.sin([0, 0.1, 0.3, 0.7]))
    np.testing.assert_allclose(np.diff(plan.x[:, 0]), grid * plan.u[:, 0])
    task = dm.Task(0, np.sin, 10)
    np.testing.assert_allclose(dm.rollout(mpc, task).u[0], plan.u0)
    assert dm.check_gradient(mpc, task).error < 1e-6
    with pytest.raises(ValueError, match="dt has length 3"):
        dm.DiffMPC(model, 4, dm.TrackingCost(1, 1))


def test_outputs_are_tracked_scored_and_tuned():
    def output(x, u):
        return [np.sin(x[0]), x[1] + u[0]]

    def stage(x, u, r, _):
        return (4 * (np.sin(x[0]) - r[0]) ** 2 + (x[1] + u[0] - r[1]) ** 2 + 0.1 * u[0] ** 2) / 2

    mpc = dm.DiffMPC(CART, 5, dm.OutputCost(output, [4, 1], 0.1))
    plain = dm.DiffMPC(CART, 5, dm.Cost(stage, lambda x, r: 2 * (np.sin(x[0]) - r[0]) ** 2))
    ours, wanted = mpc.solve([0, 0], y_ref=[0.5, 0.1]), plain.solve([0, 0], [0.5, 0.1])
    np.testing.assert_allclose(ours.u, wanted.u)
    np.testing.assert_allclose(ours.vjp(u=ours.u).y_ref, wanted.vjp(u=ours.u).x_ref, atol=1e-12)
    np.testing.assert_allclose(mpc.solve_batch([[0, 0]], y_ref=[0.5, 0.1]).u[0], wanted.u)
    task, loss = (
        dm.Task([0, 0], steps=20, y_ref=lambda t: [0.1 * t, 0]),
        dm.TrackingLoss(output=output),
    )
    run = dm.rollout(mpc, task, loss)
    errors = np.array(output(run.x[1:].T, run.u.T)) - [0.1 * run.t[1:], 0 * run.t[1:]]
    assert run.loss == pytest.approx(np.sum(errors**2))
    assert dm.check_gradient(mpc, task, loss).error < 1e-5
    assert dm.tune(mpc, task, loss, 4, progress=False).loss < run.loss
    with pytest.raises(ValueError, match="no outputs"):
        plain.solve([0, 0], y_ref=[1, 1])
    with pytest.raises(ValueError, match="tracks y_ref"):
        mpc.solve([0, 0], [1, 1])


def test_any_cost_prices_moves_as_a_tracking_cost_does():
    costs = dm.Cost(lambda x, u, r, _: x @ x / 2, rate=3), dm.TrackingCost(1, 0, 0, rate=3)
    plans = [dm.DiffMPC(CART, 5, cost).solve([1, 0], u_prev=2) for cost in costs]
    np.testing.assert_allclose(plans[0].u, plans[1].u)


def test_equal_bounds_hold_a_row():
    model = dm.Model.continuous(lambda x, u: u, 2, 2, 0.1)
    mpc = dm.DiffMPC(model, 5, dm.TrackingCost(1, 0.1), [dm.Constraint(lambda x, u: u @ u, 1, 1)])
    np.testing.assert_allclose(mpc.solve([0, 0], [3, 4]).u, [[0.6, 0.8]] * 5, atol=1e-7)
    assert (
        dm.check_gradient(mpc.with_theta([1, 3, 0.1, 0.2]), dm.Task([0, 0], [3, 4], 6)).error < 1e-5
    )
    with pytest.raises(ValueError, match="crossed"):
        dm.DiffMPC(model, 5, dm.TrackingCost(1, 1), [dm.Constraint(lambda x, u: u @ u, lower=1)])


@pytest.mark.parametrize("side", [1, -1])
def test_a_guess_chooses_the_side_of_an_obstacle(side):
    clear = dm.Constraint(lambda x, u: (x[0] - 2) ** 2 + x[1] ** 2, 1, np.inf)
    mpc = dm.DiffMPC(
        dm.Model.continuous(lambda x, u: u, 2, 2, 0.2), 20, dm.TrackingCost(1, 1), [clear]
    )
    u = np.column_stack([np.ones(20), side * np.cos(np.linspace(0, np.pi, 20))])
    x = np.vstack([[0, 0], 0.2 * u.cumsum(axis=0)])
    for guess in ((x, u), (x, None), (None, u)):
        assert (side * mpc.solve([0, 0], [4, 0], warm_start=guess).x[:, 1]).max() > 0.9
    assert (side * dm.rollout(mpc, dm.Task([0, 0], [4, 0], 15, guess=(x, u))).x[:, 1]).max() > 0.9
    with pytest.raises(ValueError, match=r"x of warm_start must have shape .*\(21, 2\)"):
        mpc.solve([0, 0], warm_start=(x[1:], None))


def test_a_reference_follows_the_state_with_its_gradient():
    def ahead(x, rows):
        return rows + np.array([np.tanh(x[0]), 0.5 * x[1]])

    mpc, task = (
        dm.DiffMPC(CART, 5, dm.TrackingCost(1, 0.1)),
        dm.Task([0, 0], [1, 0], 20, follow=ahead),
    )
    run = dm.rollout(mpc, task)
    np.testing.assert_allclose(run.u[7], mpc.solve(run.x[7], ahead(run.x[7], [1, 0])).u0)
    assert dm.check_gradient(mpc, task).error < 1e-6


@pytest.mark.parametrize(
    ("equation", "u", "root"),
    [
        (lambda z, u: np.exp(z) - u, 1e3, np.log(1e3)),
        (lambda z, u: np.arctan(z - u), 5, 5),
        (lambda z, u: 1e-9 * np.expm1(z / 0.026) + (z - u) / 100, 5, 0.4583),
    ],
)
def test_a_far_root_is_found(equation, u, root):
    model = dm.Model.implicit(lambda d, x, u, z: [d[0] - z[0], equation(z[0], u[0])], 1, 1, 1, nz=1)
    assert model.step(0, u)[0] == pytest.approx(root, 1e-3)


def test_a_task_of_outputs_is_not_judged_against_a_state_of_zero():
    mpc = pickle.loads(
        pickle.dumps(dm.DiffMPC(CART, 3, dm.OutputCost(lambda x, u: x[0], 100, 0.1)))
    )
    task = dm.Task([0, 0], y_ref=[1], steps=30)
    run = dm.rollout(mpc, task)
    assert run.loss == pytest.approx(np.sum((run.x[1:, 0] - 1) ** 2))
    for attempt in (
        lambda: dm.rollout(mpc, task, dm.TrackingLoss(["p"])),
        lambda: dm.assess(mpc, task, require=[dm.specs.overshoot("p", 0.01)]),
    ):
        with pytest.raises(ValueError, match="x_ref"):
            attempt()
    with pytest.raises(ValueError, match="OutputCost"):
        dm.acados_weights(mpc)
