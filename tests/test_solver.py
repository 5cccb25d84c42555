"""Single solves: optimality conditions, derivatives, hard starts and failures."""

import casadi as ca
import difftune_mpc as dm
import numpy as np
import pytest
from independent import Ipopt, assert_close, central, half_square

KINDS = ["none", "control", "state", "mixed", "all", "horizon 1", "duplicated", "equal bounds"]


class RandomProblem:
    """A problem whose rows `G [x; u] ≤ l` hold its plan back. Odd seeds are nonlinear."""

    def __init__(self, seed, kind, **options):
        rng = np.random.default_rng(seed)
        nx, nu = int(rng.integers(2, 7)), int(rng.integers(2, 4))
        A, B = np.eye(nx) + 0.2 * rng.normal(size=(nx, nx)), 0.4 * rng.normal(size=(nx, nu))
        bend = 0.05 * (seed % 2)
        self.model = dm.Model.discrete(
            lambda x, u: A @ x + B @ u + bend * np.sin(x[::-1]) * u[0], nx, nu, 1
        )
        self.T = 1 if kind == "horizon 1" else int(rng.integers(3, 9))
        self.x0, self.x_ref = 0.02 * rng.normal(size=nx), 3 * rng.normal(size=(self.T + 1, nx))
        self.Q, self.R = rng.uniform(0.5, 3, nx), rng.uniform(0.1, 1, nu)
        n, state = nx + nu, np.append(rng.normal(size=nx), np.zeros(nu))
        rows = {"control": np.eye(n)[nx:], "state": state[None], "mixed": rng.normal(size=(1, n))}
        chosen = [] if kind == "none" else [rows[kind]] if kind in rows else list(rows.values())
        G = np.vstack([np.zeros((0, n)), *chosen * (1 + (kind == "duplicated"))])
        self.G = np.vstack([G, -G])
        self.l = np.where(self.G[:, :nx].any(axis=1), 0.4, 0.5)
        if kind == "equal bounds":
            self.l[[0, len(G)]] = 0.01, -0.01
        constraints = [dm.LinearConstraint(self.G, self.l)] if len(G) else []
        self.mpc = dm.DiffMPC(
            self.model, self.T, dm.TrackingCost(self.Q, self.R), constraints, **options
        )

    def assert_optimal(self, s):
        nx, x, u, lam, nu = self.model.nx, s.x, s.u, s.costates, s.multipliers
        reads_control = self.G[:, nx:].any(axis=1)
        np.testing.assert_array_equal(x[0], self.x0)
        for t in range(self.T + 1):
            z = np.append(x[t], u[t] if t < self.T else np.zeros(self.model.nu))
            holds = np.where(reads_control, t < self.T, t > 0)
            g = (self.G @ z - self.l)[holds]
            assert (g <= 1e-8).all()
            assert (nu[t] >= -1e-8).all()
            assert not nu[t][~holds].any()
            assert_close(g * nu[t][holds], 0 * g, 1e-7, floor=1)
            slope = (
                np.append(self.Q * (x[t] - self.x_ref[t]) - lam[t], self.R * z[nx:])
                + nu[t] @ self.G
            )
            if t < self.T:
                assert_close(x[t + 1], self.model.step(x[t], u[t]), 1e-8, floor=1)
                slope += lam[t + 1] @ np.hstack(self.model.jacobians(x[t], u[t]))
            assert_close(slope, 0 * slope, 1e-7, floor=np.abs(lam).max())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_random_problems_are_optimal_and_differentiable(seed, kind):
    p = RandomProblem(seed, kind)
    solution = p.mpc.solve(p.x0, p.x_ref)
    p.assert_optimal(solution)
    assert solution.active_set.any() == (kind != "none")
    again = p.mpc.solve(p.x0, p.x_ref, warm_start=solution)
    assert again.iterations == 0
    by_x0 = central(lambda x: p.mpc.solve(x, p.x_ref).u0, p.x0)
    by_theta = central(lambda theta: p.mpc.with_theta(theta).solve(p.x0, p.x_ref).u0, p.mpc.theta)
    for jacobian in (solution.jacobian(), again.jacobian()):
        assert_close(jacobian.du0_dx0, by_x0, 1e-5, floor=0.1)
        assert_close(jacobian.du0_dtheta, by_theta, 1e-5, floor=0.1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(2))
def test_both_back_ends_agree(seed, kind):
    ours, theirs = RandomProblem(seed, kind), RandomProblem(seed, kind, qp_solver="osqp")
    a, b = ours.mpc.solve(ours.x0, ours.x_ref), theirs.mpc.solve(ours.x0, ours.x_ref)
    theirs.assert_optimal(b)
    assert_close(b.u, a.u, 1e-7)
    assert_close(b.jacobian().du0_dtheta, a.jacobian().du0_dtheta, 1e-6, floor=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_vjp_matches_central_differences(seed):
    p, rng = RandomProblem(seed, "all"), np.random.default_rng(seed)
    inputs = {
        "x0": p.x0,
        "theta": p.mpc.theta,
        "x_ref": p.x_ref,
        "u_ref": np.zeros((p.T, p.model.nu)),
    }
    wx, wu = rng.normal(size=p.x_ref.shape), rng.normal(size=inputs["u_ref"].shape)

    def score(theta, **arguments):
        solution = p.mpc.with_theta(theta).solve(**arguments)
        return np.sum(wx * solution.x) + np.sum(wu * solution.u)

    found = p.mpc.solve(p.x0, p.x_ref).vjp(x=wx, u=wu)
    for name, value in inputs.items():
        wanted = central(lambda v, name=name: score(**inputs | {name: v}), value)
        assert_close(getattr(found, name), wanted, 1e-5, floor=0.1)


def test_a_weakly_active_bound_gives_a_one_sided_derivative_and_says_so():
    model = dm.Model.linear(1, 1, dt=1)
    mpc = dm.DiffMPC(model, 1, dm.TrackingCost(1, 1), [dm.ControlBounds(-1, 1)])
    jacobian = mpc.solve([-2]).jacobian()
    assert jacobian.one_sided
    assert np.isclose(jacobian.du0_dx0, [0, -0.5]).any()
    assert not mpc.solve([-3]).jacobian().one_sided


def cart_pole(x, u, m=np):
    sin, cos = m.sin(x[1]), m.cos(x[1])
    cart = (u[0] + 0.1 * sin * (0.8 * x[3] ** 2 - 9.81 * cos)) / (1 + 0.1 * sin**2)
    return [x[2], x[3], cart, (9.81 * sin - cos * cart) / 0.8]


@pytest.mark.parametrize("horizon", [20, 40, 80])
def test_a_cart_pole_swings_up_from_a_cold_start(horizon):
    model, Q = dm.Model.continuous(cart_pole, 4, 1, 0.05, "euler"), [10, 100, 0.1, 0.1]
    mpc = dm.DiffMPC(model, horizon, dm.TrackingCost(Q, 0.02), [dm.ControlBounds(-40, 40)])
    solution = mpc.solve([0, np.pi, 0, 0])
    assert abs(solution.x[-1, 1]) < 0.2
    ipopt = Ipopt(
        lambda t, x, u: x + 0.05 * ca.vertcat(*cart_pole(x, u, ca)), [0, np.pi, 0, 0], 1, horizon
    )
    ipopt.cost = sum(half_square(Q, x) for x in ipopt.x) + sum(0.01 * u**2 for u in ipopt.u)
    for u in ipopt.u:
        ipopt.hard(ca.vertcat(u - 40, -40 - u))
    ipopt.assert_agrees(solution, start_there=True)


@pytest.mark.parametrize("offset", [0.0, 0.1, -0.4])
@pytest.mark.parametrize("speed", [0.0, 2.0])
def test_a_car_passes_a_round_obstacle_from_a_cold_start(offset, speed):
    def car(x, u):
        return [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), x[3] * np.tan(u[1]) / 0.5, u[0]]

    outside = dm.Constraint(lambda x, u: 1 - (x[0] - 4) ** 2 - (x[1] - offset) ** 2)
    limits = dm.ControlBounds([-3, -0.6], [3, 0.6])
    cost = dm.TrackingCost([1, 1, 0.1, 0.1], [0.1, 0.1])
    mpc = dm.DiffMPC(dm.Model.continuous(car, 4, 2, 0.1), 40, cost, [limits, outside])
    x = mpc.solve([0, 0, 0, speed], [[0.2 * t, 0, 0, 2] for t in range(41)]).x
    assert np.hypot(x[:, 0] - 4, x[:, 1] - offset).min() == pytest.approx(1, abs=1e-7)
    assert x[-1, 0] > 7


def test_states_that_differ_in_scale_by_a_million_give_the_same_plan():
    def plan(scale):
        model = dm.Model.continuous(lambda x, u: scale * cart_pole(x / scale, u), 4, 1, 0.05)
        limits = [dm.ControlBounds(-8, 8), dm.StateBounds(upper=scale * [0.3, np.inf, 1, np.inf])]
        solution = dm.DiffMPC(model, 30, dm.TrackingCost(1 / scale**2, 0.1), limits).solve(
            scale * [0, 0.15, 0, 0]
        )
        assert solution.active_set.any()
        return solution.x / scale, solution.jacobian().du0_dx0 * scale

    for scale in ([1e3, 1e-3, 1e3, 1e-3], [1, 1e6, 1, 1e6], [1e-6, 1, 1e-6, 1]):
        for found, wanted in zip(plan(np.array(scale)), plan(np.ones(4)), strict=True):
            assert_close(found, wanted, 1e-6)


def test_warm_starts_leave_the_trap_of_a_falling_quadrotor():
    arm = 0.12 * np.array([[1, 1], [1, -1], [-1, -1], [-1, 1]])
    model = dm.systems.quadrotor(0.05, 0.5, [3.65e-3, 3.68e-3, 7e-3], arm, [0.024, -0.024] * 2)
    cost = dm.TrackingCost([10] * 3 + [0.1] * 7 + [0.05] * 3, 0.1)
    mpc = dm.DiffMPC(model, 10, cost, [dm.ControlBounds(0, 12.5)])
    task = dm.Task(np.eye(13)[6], dm.trajectories.circle(3), 600, u_ref=[1.226] * 4, dt=0.005)
    run = dm.rollout(mpc, task, dm.TrackingLoss([0, 1, 2]), gradient=False)
    assert np.linalg.norm(run.x[-1, :3] - run.x_ref[-1, :3]) < 0.3


@pytest.mark.parametrize("qp_solver", ["riccati", "osqp"])
@pytest.mark.parametrize(
    "model",
    [
        dm.systems.double_integrator(0.1),
        dm.Model.continuous(
            lambda x, u: [x[1], u[0] - 0.1 * np.sin(x[0])], 2, 1, 0.1, state_names=["p", "v"]
        ),
    ],
)
def test_an_infeasible_problem_names_the_constraint_and_the_stage(model, qp_solver):
    limits = [dm.ControlBounds(-1, 1), dm.StateBounds(upper=[np.inf, 1])]
    mpc = dm.DiffMPC(model, 10, dm.TrackingCost(1, 1), limits, qp_solver=qp_solver)
    before = mpc.solve([0, 0.5]).u
    with pytest.raises(dm.InfeasibleError, match=r"StateBounds\[v upper\].*stage 1\b") as caught:
        mpc.solve([0, 1.5])
    assert (caught.value.constraint, caught.value.stage) == ("StateBounds[v upper]", 1)
    failed = mpc.solve([0, 1.5], check=False)
    assert failed.status == "infeasible"
    with pytest.raises(dm.InfeasibleError):
        failed.jacobian()
    np.testing.assert_array_equal(mpc.solve([0, 0.5]).u, before)
    assert_close(mpc.solve([0, 0.5], warm_start=failed).u, before, 1e-7)


def test_soft_state_constraints_are_never_infeasible():
    rng = np.random.default_rng(0)
    for soft in (dm.Soft(linear=100), dm.Soft(quadratic=1e4), dm.Soft(1e6, 1e6)):
        limits = [dm.ControlBounds(-1, 1), dm.StateBounds(-0.2, 0.2, soft=soft)]
        mpc = dm.DiffMPC(dm.systems.unicycle(), 15, dm.TrackingCost(1, 1), limits)
        assert mpc.solve_batch(
            rng.normal(size=(50, 3)) * rng.choice([0.3, 3, 30], (50, 1))
        ).solved.all()


def test_a_model_that_turns_nan_raises_and_leaves_the_controller_working():
    tank = dm.Model.continuous(lambda x, u: u - np.sqrt(x), 1, 1, 0.1)
    mpc = dm.DiffMPC(tank, 5, dm.TrackingCost(1, 1))
    before = mpc.solve([1], [2]).u
    with pytest.raises(dm.SolveError, match="NaN"):
        mpc.solve([-1], [2])
    np.testing.assert_array_equal(mpc.solve([1], [2]).u, before)


def test_running_out_of_iterations_is_a_status():
    mpc = dm.DiffMPC(dm.systems.unicycle(), 20, dm.TrackingCost(10, 1), max_iterations=1)
    assert mpc.solve([0, 0, 0], [1, 2, 0], check=False).status == "max_iterations"
    with pytest.raises(dm.SolveError, match="max_iterations"):
        mpc.solve([0, 0, 0], [1, 2, 0])


def test_the_projection_is_the_nearest_point_with_its_jacobian():
    G = np.array([[2, 0.5], [2, -0.5], [-2, -0.5], [-2, 0.5]])
    project = dm.Projection(G, 1.0)
    np.testing.assert_allclose(project([1, 1])[0], [1, 1] - G[0] * 1.5 / 4.25)
    for u in ([0.1, 0.2], [1, 1], [5, 0.1]):
        assert_close(project(u)[1], central(lambda v: project(v)[0], u), 1e-6, floor=1)


def test_a_car_whose_tyres_saturate_converges():
    def car(x, u):
        vx, vy, r = x[3:]
        front = 8000 * np.sin(1.9 * np.arctan(10 * (u[1] - np.arctan2(vy + 1.2 * r, vx))))
        rear = 7000 * np.sin(1.9 * np.arctan(-10 * np.arctan2(vy - 1.6 * r, vx)))
        sin, cos, side = np.sin(x[2]), np.cos(x[2]), front * np.cos(u[1])
        push = [(u[0] - front * np.sin(u[1])) / 1500 + vy * r, (rear + side) / 1500 - vx * r]
        return [
            vx * cos - vy * sin,
            vx * sin + vy * cos,
            r,
            *push,
            (1.2 * side - 1.6 * rear) / 2500,
        ]

    limits = dm.ControlBounds([-8000, -0.4], [4000, 0.4])
    mpc = dm.DiffMPC(
        dm.Model.continuous(car, 6, 2, 0.05, substeps=2), 20, dm.TrackingCost(1, [1e-6, 1]), limits
    )
    starts = [0, 0, 0, 15, 0, 0] + np.random.default_rng(0).uniform(-1, 1, (40, 6)) * [
        1,
        2,
        0.2,
        5,
        0.5,
        0.2,
    ]
    assert mpc.solve_batch(starts, [30, 2, 0, 15, 0, 0]).solved.all()


def test_kinks_and_jumps_are_not_taken_for_a_linear_problem():
    gate = dm.Model.continuous(
        lambda x, u: [x[1], u[0] - np.where(x[0] > 0.3, 1, 0)], 2, 1, 0.1, "euler"
    )
    s = dm.DiffMPC(gate, 10, dm.TrackingCost([10, 1], 0.1)).solve([0, 0], [1, 0])
    assert_close(s.x[1:], [gate.step(x, u) for x, u in zip(s.x, s.u, strict=False)], 1e-8)

    # The best plan sits on the kink of an absolute value, which a soft row states too.
    model = dm.systems.double_integrator(0.1)
    kinked = dm.Cost(
        lambda x, u, x_ref, u_ref: 0.5 * (x @ x + 0.1 * u @ u) + 0.1 * abs(u[0]),
        lambda x, x_ref: 0.5 * x @ x,
    )
    soft = dm.DiffMPC(
        model, 10, dm.TrackingCost(1, 0.1), dm.ControlBounds(0, 0, soft=dm.Soft(0.1))
    ).solve([1, 0])
    found = dm.DiffMPC(model, 10, kinked).solve([1, 0])
    assert np.abs(soft.u).min() < 1e-9
    assert found.cost == pytest.approx(soft.cost)


def test_a_terminal_equality_keeps_its_gradient_as_the_robot_reaches_it():
    limits = [dm.ControlBounds(-1, 1), dm.StateBounds(0, 0, stages="terminal")]
    mpc = dm.DiffMPC(dm.systems.unicycle(0.2), 20, dm.TrackingCost([1, 1, 0.1], 0.1), limits)
    assert dm.check_gradient(mpc, dm.Task([-1, 1, 0.3], [0, 0, 0], 200)).error < 1e-5
