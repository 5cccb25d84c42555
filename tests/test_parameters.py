"""Each kind of tunable thing, alone and all together: against IPOPT and central differences."""

import casadi as ca
import difftune_mpc as dm
import numpy as np
import pytest
from independent import Ipopt, assert_close, central, half_square

T, DT, X0, U_PREV = 5, 0.2, np.array([0.1, 0.2]), np.array([0.1, -0.1])
FEATURES = [
    "full",
    "per_stage",
    "Qf",
    "rate",
    "rate_bounds",
    "model",
    "margin",
    "soft",
    "terminal",
    "obstacle",
]
X_REF = np.array([[1 + 0.1 * t, 0.3] for t in range(T + 1)])
TASK = dm.Task(X0, lambda t: [1 + 0.5 * t, 0.3], 14)


def step(x, u, drag, m):
    return [x[0] + DT * (x[1] + 0.3 * u[1]), x[1] + DT * (u[0] - drag * x[1] - 0.5 * m.sin(x[0]))]


def build(on, **options):
    def tunable(feature, name, value):
        return dm.Parameter(name, value) if feature in on else value

    drag, margin = tunable("model", "drag", 0.4), tunable("margin", "margin", 0.15)
    Q = np.array([[5, 0.6], [0.6, 1]]) if "full" in on else np.array([5, 1.0])
    Qf, rate = [3, 2] if "Qf" in on else None, [0.3, 0.2] if "rate" in on else None
    cost = dm.TrackingCost(Q, [0.2, 0.4], Qf, rate, per_stage="per_stage" in on)
    limits = [dm.ControlBounds(-3, [1.2 - margin, 3])]
    if "rate_bounds" in on:
        limits.append(dm.RateBounds(-dm.Parameter("slew", [0.6, 0.3]), 2))
    if "soft" in on:
        penalty = dm.Soft(dm.Parameter("linear", 0.2), dm.Parameter("quadratic", 3.0))
        limits.append(dm.StateBounds(upper=[np.inf, 0.35], soft=penalty))
    if "terminal" in on:
        limits.append(
            dm.LinearConstraint([0, 1, 0, 0], dm.Parameter("end", 0.25), stages="terminal")
        )
    if "obstacle" in on:
        # With a wrong model and a limited rate, a hard obstacle would be infeasible.
        radius, soft = dm.Parameter("radius", 0.55), dm.Soft(1, 9) if "model" in on else None
        limits.append(
            dm.Constraint(lambda x, u: radius**2 - (x[0] - 0.5) ** 2 - (x[1] - 0.9) ** 2, soft=soft)
        )
    model = dm.Model.discrete(lambda x, u: step(x, u, drag, np), 2, 2, DT)
    mpc = dm.DiffMPC(model, T, cost, limits, **options)
    # Away from the declared values, so that stages differ and the plant is not the model.
    return mpc.with_theta(mpc.theta * np.random.default_rng(1).uniform(0.95, 1.05, mpc.theta.size))


def independent(on, p):
    ipopt = Ipopt(lambda t, x, u: ca.vertcat(*step(x, u, float(p.get("drag", 0.4)), ca)), X0, 2, T)
    x, u = ipopt.x, ipopt.u

    def weight(name, t):
        return p[name][t] if "per_stage" in on else p[name]

    ipopt.cost = half_square(p["Qf"] if "Qf" in on else weight("Q", T), x[T] - X_REF[T])
    for t in range(T):
        change = u[t] - (u[t - 1] if t else U_PREV)
        ipopt.cost += half_square(weight("Q", t), x[t] - X_REF[t]) + half_square(
            weight("R", t), u[t]
        )
        ipopt.hard(ca.vertcat(-3 - u[t], u[t] - np.array([1.2 - p.get("margin", 0.15), 3])))
        if "rate" in on:
            ipopt.cost += half_square(p["rate"], change)
        if "rate_bounds" in on:
            ipopt.hard(ca.vertcat(-change - p["slew"], change - 2))
        if "soft" in on:
            ipopt.soft(x[t + 1][1] - 0.35, float(p["linear"]), float(p["quadratic"]))
        if "obstacle" in on:
            g = float(p["radius"]) ** 2 - ca.sumsqr(x[t + 1] - np.array([0.5, 0.9]))
            ipopt.soft(g, 1, 9) if "model" in on else ipopt.hard(g)
    if "terminal" in on:
        ipopt.hard(x[T][1] - float(p["end"]))
    return ipopt


def assert_gradient_is_exact(mpc, task, loss=None):
    wanted = central(
        lambda t: dm.rollout(mpc.with_theta(t), task, loss, gradient=False).loss, mpc.theta
    )
    assert_close(dm.rollout(mpc, task, loss).gradient, wanted, 1e-5)
    return wanted


@pytest.mark.parametrize("qp_solver", ["riccati", "osqp"])
@pytest.mark.parametrize("on", [[], *([f] for f in FEATURES), FEATURES], ids="+".join)
def test_solutions_and_closed_loop_gradients(on, qp_solver):
    mpc = build(on, qp_solver=qp_solver)
    independent(on, mpc.parameters).assert_agrees(mpc.solve(X0, X_REF, u_prev=U_PREV))
    gradient = assert_gradient_is_exact(mpc, TASK)
    assert len(on) > 1 or abs(gradient[-1]) > 1e-6


def test_the_previous_control_has_derivatives_and_without_it_the_first_rate_is_free():
    mpc = build(["rate", "rate_bounds"])
    solution = mpc.solve(X0, X_REF, u_prev=U_PREV)
    wanted = central(lambda u: mpc.solve(X0, X_REF, u_prev=u).u0, U_PREV)
    assert_close(solution.jacobian().du0_du_prev, wanted, 1e-6)
    assert_close(solution.vjp(u=np.eye(T, 1) * [1, 1]).u_prev, wanted.sum(axis=0), 1e-6)
    free = mpc.solve(X0, X_REF)
    assert free.u0[0] > 0.9
    assert_close(mpc.solve(X0, X_REF, u_prev=free.u0).u, free.u, 1e-7)


def test_the_time_varying_linear_mpc_with_every_derivative_of_the_papers_tables():
    rng = np.random.default_rng(2)
    root = rng.normal(size=(T, 4, 4))
    F = dm.Parameter("F", np.eye(2, 4) + 0.3 * rng.normal(size=(T, 2, 4)))
    f, G = (
        dm.Parameter("f", 0.1 * rng.normal(size=(T, 2))),
        dm.Parameter("G", rng.normal(size=(T, 2, 4))),
    )
    l = dm.Parameter("l", rng.uniform(0.1, 0.3, (T, 2)))
    cost = dm.QuadraticCost(root @ root.transpose(0, 2, 1) + np.eye(4), 3 * rng.normal(size=(T, 4)))
    mpc = dm.DiffMPC(
        dm.Model.linear(F[..., :2], F[..., 2:], 1, f), T, cost, [dm.LinearConstraint(G, l)]
    )
    p, solution = mpc.parameters, mpc.solve(X0)
    assert list(p) == ["C", "c", "F", "f", "G", "l"]
    assert solution.active_set.any()

    ipopt = Ipopt(lambda t, x, u: ca.DM(p["F"][t]) @ ca.vertcat(x, u) + p["f"][t], X0, 2, T)
    for t in range(T + 1):
        tau, held = ca.vertcat(ipopt.x[t], ipopt.u[t] if t < T else np.zeros(2)), min(t, T - 1)
        ipopt.cost += half_square(p["C"][held], tau) + ca.dot(ca.DM(p["c"][held]), tau)
        if t < T:
            ipopt.hard(ca.DM(p["G"][t]) @ tau - p["l"][t])
    ipopt.assert_agrees(solution)
    by_theta = central(lambda theta: mpc.with_theta(theta).solve(X0).u0, mpc.theta)
    assert_close(solution.jacobian().du0_dtheta, by_theta, 1e-6)
    assert_gradient_is_exact(mpc, dm.Task(X0, [0, 0], 6))


def test_any_cost_and_any_loss():
    w, shape = dm.Parameter("w", [2.0, 0.5], bounds=(0, 10)), dm.Parameter("shape", 0.7)

    def stage(x, u, x_ref, u_ref, m=np, w=w, shape=shape):
        return (
            w[0] * m.sqrt(shape + (x[0] - x_ref[0]) ** 2) + w[1] * m.cosh(u[0] - u[1]) + u[1] ** 2
        )

    model = dm.Model.discrete(lambda x, u: step(x, u, 0.4, np), 2, 2, DT)
    mpc = dm.DiffMPC(model, T, dm.Cost(stage, lambda x, x_ref: shape * (x[1] - x_ref[1]) ** 2))
    assert mpc.parameter_names == ["w[0]", "w[1]", "shape"]
    ipopt = Ipopt(lambda t, x, u: ca.vertcat(*step(x, u, 0.4, ca)), X0, 2, T)
    ipopt.cost = 0.7 * (ipopt.x[T][1] - 0.3) ** 2
    ipopt.cost += sum(
        stage(ipopt.x[t], ipopt.u[t], X_REF[t], None, ca, [2, 0.5], 0.7) for t in range(T)
    )
    ipopt.assert_agrees(mpc.solve(X0, X_REF))

    loss = dm.Loss(
        lambda x, u, x_ref, u_ref: np.log1p((x - x_ref) @ (x - x_ref)) + 0.1 * u[0] * x[1]
    )
    run = dm.rollout(mpc, TASK, loss)
    errors = np.sum((run.x - run.x_ref)[1:] ** 2, axis=1)
    assert_close(run.loss, np.log1p(errors).sum() + 0.1 * run.u[:, 0] @ run.x[1:, 1], 1e-12)
    assert_gradient_is_exact(mpc, TASK, loss)
    effort = dm.rollout(mpc, TASK, dm.TrackingLoss(effort=0.3))
    assert_close(effort.loss, errors.sum() + 0.3 * np.sum(run.u**2), 1e-12)
    assert_close(effort.rmse, np.sqrt(errors.mean()), 1e-12)
    assert_gradient_is_exact(mpc, TASK, dm.TrackingLoss([1], effort=0.3))


def test_theta_has_the_weights_first_and_lower_triangles_row_by_row():
    late, early = dm.Parameter("a", 7), dm.Parameter("input", 9, tune=False)
    cost = dm.TrackingCost([[1, 0.1], [0.1, 2]], 3, Qf=[4, 5], rate=6)
    limits = dm.ControlBounds(-early, late)
    mpc = dm.DiffMPC(dm.systems.double_integrator(), 3, cost, [limits])
    assert mpc.theta.tolist() == [1, 0.1, 2, 3, 4, 5, 6, 7]
    assert mpc.parameter_names == [
        "Q[p, p]",
        "Q[v, p]",
        "Q[v, v]",
        "R[u]",
        "Qf[p]",
        "Qf[v]",
        "rate[u]",
        "a",
    ]
    assert mpc.with_theta(mpc.parameters | {"a": 8}).theta[-1] == 8
    assert mpc.parameters["input"] == 9


def test_weights_may_be_shared_or_fixed_through_parameters():
    position = dm.Parameter("position", 2.0, bounds=(0.1, 100))
    mpc = dm.DiffMPC(dm.systems.unicycle(), 5, dm.TrackingCost([position, position, 1], [1, 1]))
    plain = dm.DiffMPC(dm.systems.unicycle(), 5, dm.TrackingCost([2, 2, 1], [1, 1]))
    assert mpc.parameter_names == ["R[speed]", "R[turn]", "position"]
    found, wanted = (m.solve([0, 0, 0], [1, 1, 0]).jacobian().du0_dtheta for m in (mpc, plain))
    assert_close(found[:, 2], wanted[:, 0] + wanted[:, 1], 1e-8)


def test_run_time_parameters_equal_a_rebuilt_controller():
    def controller(mass, wall):
        model = dm.Model.continuous(lambda x, u: [x[1], u[0] / mass], 2, 1, DT)
        return dm.DiffMPC(
            model, T, dm.TrackingCost([9, 1], 0.1), [dm.Constraint(lambda x, u: x[0] - wall)]
        )

    mpc = controller(
        dm.Parameter("mass", 1, tune=False),
        dm.Parameter("wall", [9] * (T + 1), tune=False, per_stage=True),
    )
    before, changed = (
        mpc.solve(X0, X_REF).u,
        mpc.solve(X0, X_REF, parameters={"mass": 2, "wall": 0.4}),
    )
    assert_close(changed.u, controller(2, 0.4).solve(X0, X_REF).u, 1e-8)
    np.testing.assert_array_equal(mpc.solve(X0, X_REF).u, before)

    moving = dm.Task(
        X0, [3, 0], 12, parameters={"wall": lambda t: 0.3 + 0.2 * (t + DT * np.arange(T + 1))}
    )
    run = dm.rollout(mpc, moving)
    assert np.max(run.x[:, 0] - 0.2 * run.t) == pytest.approx(0.3)
    assert_gradient_is_exact(mpc, moving)


def test_bounds_by_stage():
    upper = np.full((T, 2), np.inf)
    upper[2, 1] = 0.1
    model, cost = dm.systems.double_integrator(DT), dm.TrackingCost([9, 1], 0.1)
    by_axis = dm.DiffMPC(model, T, cost, [dm.StateBounds(upper=upper)]).solve(X0, X_REF)
    chosen = dm.StateBounds(upper=[np.inf, 0.1], stages=[3])
    assert_close(dm.DiffMPC(model, T, cost, [chosen]).solve(X0, X_REF).x, by_axis.x, 1e-9)
    assert np.argwhere(by_axis.active_set).tolist() == [[3, 0]]
    assert by_axis.x[3, 1] == pytest.approx(0.1)


def test_angles_wrap():
    mpc = dm.DiffMPC(dm.systems.unicycle(), 8, dm.TrackingCost(1, 0.1, angles=["heading"]))
    loss = dm.TrackingLoss(angles=[2])
    near, far = (dm.Task([0, 0, 3], [-1, 0, 3.4 + turns * 2 * np.pi], 20) for turns in (0, -2))
    assert_close(dm.rollout(mpc, far, loss).u, dm.rollout(mpc, near, loss).u, 1e-7)
    assert_close(dm.rollout(mpc, far, loss).loss, dm.rollout(mpc, near).loss, 1e-7)
    assert_gradient_is_exact(mpc, far, loss)


@pytest.mark.parametrize("quaternions", [["qw"], [6, 7, 8, 9], [[6, 7, 8, 9]], slice(6, 10)])
def test_a_quaternion_and_its_negative_are_one_attitude(quaternions):
    mpc = dm.DiffMPC(dm.systems.quadrotor(), 5, dm.TrackingCost(1, 1, quaternions=quaternions))
    loss, level = dm.TrackingLoss(quaternions=quaternions), np.eye(13)[6]
    goal = level + 0.3 * np.eye(13)[0]
    a, b = (dm.rollout(mpc, dm.Task(s * level, goal, 10, [0.0736] * 4), loss) for s in (1, -1))
    assert_close(b.u, a.u, 1e-8)
    assert_close(b.gradient, a.gradient, 1e-7)
