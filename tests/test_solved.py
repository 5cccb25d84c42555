"""A plan that is called solved is a minimum: on rough ground, in flat valleys, and in any units."""

import difftune_mpc as dm
import flat_optima
import numpy as np
import pytest
import stress_loops
from ipopt_peer import Ipopt


@pytest.mark.parametrize("seed", range(12))
def test_casadi_finds_each_plan_of_a_badly_scaled_loop_a_minimum(seed):
    assert stress_loops.judge(seed, 40) == {"right": 40}


@pytest.mark.parametrize("seed", range(12))
def test_other_units_give_the_same_loop(seed):
    natural, other = ([u[0] for *_, u in stress_loops.Loop(seed).run(s, 20)] for s in (0, 3))
    np.testing.assert_allclose(other, natural, atol=1e-5)


@pytest.mark.parametrize(
    "name", [name for name in flat_optima.PROBLEMS if "Least time" not in name]
)
def test_an_optimum_need_not_be_unique(name):
    mpc = flat_optima.PROBLEMS[name]()
    peer, rows = Ipopt(mpc), np.zeros((mpc.horizon + 1, 2))
    for x0 in flat_optima.starts(mpc, 4):
        ours = mpc.solve(x0)
        start = np.concatenate([ours.u.ravel(), ours.x[1:].ravel()])
        assert ours.cost <= peer.solve(x0, rows, None, start).cost + 0.02 * ours.cost + 1e-6


@pytest.mark.parametrize(
    ("x0", "guess", "ipopts"),
    [([2, 0, 2, 0], None, 2.990951), ([0.69, -0.23, 2.98, 0.96], [0.1, 0.5], 3.095335)],
)
def test_the_least_time_of_a_crane(x0, guess, ipopts):
    mpc = flat_optima.PROBLEMS["Least time, crane"]()
    solution, x = mpc.solve(x0, u_ref=guess), x0
    for u in solution.u:
        x = mpc.model.step(x, u)
    assert solution.cost == pytest.approx(ipopts, abs=1e-5) and np.abs(x).max() < 1e-5


def test_a_reluctance_motor_has_ipopts_loop():
    """With the data of acados's example, whose cost has many shallow minima."""

    def magnetics(i):
        """The flux, and its derivative by the currents."""
        own, cross = np.array([0.1416834085282644, 1]), np.array([8.413493151721978e-5, 1 / 72])
        linear = np.array([-4.215858085639979e-3, 1.04488335702649e-2])
        peak = np.array([0.8834738694115108, 6.649036351062812e-2]) * np.exp(-cross * i[::-1] ** 2)
        bent = peak * np.arctan(own * i)
        along, across = peak * own / (1 + (own * i) ** 2) + linear, -2 * cross * i[::-1] * bent
        return bent + linear * i, np.array([[along[0], across[0]], [across[1], along[1]]])

    def induced(i):
        return 0.4 * i + 300 * magnetics(i)[0][::-1] * np.array([-1, 1])

    def miss(i):
        return np.sum((magnetics(i)[0] - magnetics(goal)[0]) ** 2) / 2

    goal, radius = np.array([-20.0, 20]), 580 / np.sqrt(3)
    model = dm.Model.continuous(
        lambda i, u: np.linalg.solve(magnetics(i)[1], u - induced(i)), 2, 2, 8e-4, substeps=4
    )
    weight = dm.Parameter("weight", 0.4)
    cost = dm.Cost(
        lambda i, u, _, rest: weight * miss(i) + 4e-8 * np.sum((u - rest) ** 2),
        lambda i, _: 1e-3 * miss(i),
    )
    mpc = dm.DiffMPC(model, 2, cost, [dm.Constraint(lambda i, u: u @ u - 0.999 * radius**2)])
    run = dm.rollout(mpc, dm.Task([0, 0], goal, 100, u_ref=induced(goal)))
    assert run.loss == pytest.approx(1355.7437, rel=1e-5) and np.isfinite(run.gradient).all()


def lines(capsys, mpc, x0):
    solution = mpc.solve(x0, check=False, verbose=True)
    return solution, [line.split() for line in capsys.readouterr().out.splitlines()]


def test_verbose_shows_each_iteration_and_a_budget_only_stops_them(capsys):
    model = dm.Model.continuous(lambda x, u: flat_optima.pendulum(x, u[0]), 2, 1, 0.2)

    def controller(most):
        limits = [dm.ControlBounds(-0.6, 0.6), flat_optima.AT_REST]
        return dm.DiffMPC(model, 60, dm.TrackingCost(1, 1), limits, max_iterations=most)

    solution, (header, *rows) = lines(capsys, controller(500), [3.1, 2])
    assert header == ["iteration", "phase", "cost", "infeasibility", "step"]
    assert len(rows) == solution.iterations + 1 > 5 and rows[-1][-1] == "solved"
    assert float(rows[-1][2]) == pytest.approx(solution.cost)
    for most in (1, 4, solution.iterations - 2):
        short, (_, *first) = lines(capsys, controller(most), [3.1, 2])
        assert short.status != "solved" and first[:-1] == rows[:most]
    with pytest.raises(dm.SolveError, match=f"gave up in its {rows[0][1]} phase"):
        controller(1).solve([3.1, 2])


@pytest.mark.parametrize(("price", "factor"), [(1e6, 1), (1, 1e8)])
def test_no_weight_elsewhere_lets_a_saddle_pass(price, factor):
    """A disc stands squarely in the way, and a third state pays for a soft bound."""
    model = dm.Model.discrete(lambda x, u: x + 0.5 * u, 3, 3, 1)
    cost = dm.Cost(lambda x, u, *_: factor * ((x[0] - 2) ** 2 + x[1] ** 2 + u @ u))
    limits = [
        dm.Constraint(lambda x, u: 1 - x[0] ** 2 - x[1] ** 2),
        dm.StateBounds(upper=[np.inf, np.inf, 0], soft=dm.Soft(linear=price)),
        dm.ControlBounds(-1, 1),
    ]
    mpc = dm.DiffMPC(model, 12, cost, limits)
    on_axis, beside = (mpc.solve([-2, y, 5]) for y in (0, 1e-6))
    np.testing.assert_allclose(np.abs(on_axis.x), np.abs(beside.x), atol=1e-4)
    assert np.abs(on_axis.x[:, 1]).max() > 0.9


def test_a_minimum_without_curvature():
    model = dm.Model.discrete(lambda x, u: x + u, 1, 1, 1)
    solution = dm.DiffMPC(model, 3, dm.Cost(lambda x, u, *_: (u[0] - 1) ** 4)).solve([0])
    np.testing.assert_allclose(solution.u, 1, atol=2e-3)
