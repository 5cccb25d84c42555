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


def test_a_loop_on_rough_ground_has_the_plans_of_single_solves():
    """A motor whose inductance falls steeply, so that far guesses meet a very stiff Hessian."""

    def currents(i, u):
        inductance = np.array([0.12 / (1 + 0.02 * i[0] ** 2), 0.01 + 0.07 / (1 + i[1] ** 2)])
        flux = np.array([0.85 * np.arctan(0.14 * i[0]), 0.01 * i[1] + 0.07 * np.arctan(i[1])])
        return (u - 0.4 * i + 300 * np.array([flux[1], -flux[0]])) / inductance

    model = dm.Model.continuous(currents, 2, 2, 8e-4, substeps=4)
    limit = dm.Constraint(lambda x, u: u @ u - 335**2)
    mpc = dm.DiffMPC(model, 2, dm.TrackingCost(1e-4, 4e-8), [limit])
    goal, volts, plan = [-20, 20], [-100, -305], None
    run = dm.rollout(mpc, dm.Task([0, 0], goal, 30, u_ref=volts))
    for x, u in zip(run.x, run.u, strict=False):
        plan = mpc.solve(x, goal, volts, warm_start=plan)
        np.testing.assert_allclose(u, plan.u0, rtol=1e-5)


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
