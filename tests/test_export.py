import itertools
import os
import runpy
import subprocess
from pathlib import Path

import difftune_mpc as dm
import numpy as np
import pytest
from compiled import STATUSES, STRICT, Compiled
from difftune_mpc._cli import main
from difftune_mpc._export import c_functions
from independent import assert_close

ACCURACY = {"double": 1e-5, "float": 2e-3}
QUICK = ["stirred_tank", "batch_reactor", "cart_pole"]
CART = dm.DiffMPC(
    dm.systems.double_integrator(0.1), 6, dm.TrackingCost(4, 1), [dm.ControlBounds(0.1, 2)]
)


def follows(mpc, task, folder, loss=None, precision="double", **options):
    compiled = Compiled(mpc, folder, precision, task=task, **options)
    wanted = dm.rollout(mpc, task, loss or dm.TrackingLoss(), gradient=False).x
    assert_close(compiled.loop(task), wanted, ACCURACY[precision])
    assert not any(compiled.statuses)


@pytest.mark.parametrize("precision", ACCURACY)
@pytest.mark.parametrize(
    "name", ["double_integrator_1", "saturation_2", "unicycle_2", "quadrotor_1"]
)
def test_the_papers_scenarios(tmp_path, name, precision):
    follows(*dm.scenarios.load(name)[:2], tmp_path, None, precision, optimise="-O0")


def example(name, *quick):
    if name not in quick and "DIFFTUNE_MPC_GALLERY" not in os.environ:
        pytest.skip("takes a minute or more; DIFFTUNE_MPC_GALLERY=1 runs it")
    return runpy.run_path(str(Path(__file__).parents[1] / f"examples/gallery/{name}.py"))


@pytest.mark.parametrize("name", [*QUICK, "race_car", "chain", "polymer", "arm"])
def test_the_gallery(tmp_path, name):
    names = example(name, *QUICK)
    mpc = names["mpc"]
    if name == "polymer":
        model = dm.Model.continuous(names["reactor"], 10, 3, mpc.model.dt, substeps=30)
        mpc = dm.DiffMPC(model, mpc.horizon, names["cost"], names["limits"])
    follows(mpc, names["task"], tmp_path, names["loss"], optimise="-O0" if name in QUICK else "-O1")


@pytest.mark.parametrize(("name", "same"), [("kite", 50), ("double_pendulum", 100)])
def test_among_many_minima_the_gallery_parts_but_does_as_well(tmp_path, name, same):
    names = example(name, "kite")
    mpc, task = names["mpc"], names["task"]
    compiled, wanted = Compiled(mpc, tmp_path, task=task), dm.rollout(mpc, task, names["loss"])
    states = compiled.loop(task)
    assert_close(states[:same], wanted.x[:same], 1e-5)
    assert not any(compiled.statuses)
    judge = {
        "kite": lambda x: np.sum(np.cos(x[:, 0]) ** 3),
        "double_pendulum": lambda x: x[-1, 0] + np.cos(x[-1, 1:3]).sum(),
    }[name]
    assert 0.98 < judge(states) / judge(wanted.x) < {"kite": 1.1, "double_pendulum": 1.02}[name]


def test_one_iteration_a_step_holds_a_bound_that_the_cost_presses_on(tmp_path):
    model = dm.Model.discrete(lambda x, u: x + 0.1 * (u - 0.1 * np.sin(x)), 1, 1, 0.1)
    cost = dm.Cost(lambda x, u, x_ref, u_ref: 1e-3 * u[0] ** 2 - 100 * (x[0] - 1))
    mpc = dm.DiffMPC(model, 10, cost, [dm.ControlBounds(-1, 1), dm.StateBounds(upper=1)])
    task = dm.Task([0.5], steps=20)
    assert Compiled(mpc, tmp_path, task=task).loop(task, most=1)[6:] == pytest.approx(1, 1e-4)


@pytest.mark.parametrize("dt", [0.025, 0.2])
def test_a_period_other_than_the_models_step(tmp_path, dt):
    limits = [dm.ControlBounds(-2, 2), dm.RateBounds(-0.4, 0.4)]
    mpc = dm.DiffMPC(CART.model, 6, dm.TrackingCost(4, 1, rate=0.5), limits)
    run = dm.rollout(mpc, dm.Task([0, 0], [3, 0], 30, dt=dt, u_prev=0), gradient=False)
    compiled = Compiled(mpc, tmp_path, optimise="-O0")
    compiled.set("period", dt / 0.1)
    compiled.set("previous", 0, 0)
    assert run.u[0, 0] == pytest.approx(4 * dt)
    assert_close([compiled.solve(x, np.tile([3, 0], 7))[1] for x in run.x[:-1]], run.u, 1e-5)


def random_problem(seed):
    """With a table, an angle, rates, a stage-wise weight, and soft and nonlinear rows."""
    rng = np.random.default_rng(seed)
    nx, nu, horizon = rng.integers([2, 1, 3], [6, 4, 12])
    A, B = 0.5 * rng.normal(size=(nx, nx)) - np.eye(nx), rng.normal(size=(nx, nu))
    table, size = (
        dm.Lookup(np.linspace(-4, 4, 9), 0.1 * rng.normal(size=9)),
        dm.Parameter("size", 2.0, tune=False),
    )
    model = dm.Model.continuous(lambda x, u: A @ np.sin(x) + B @ u + table(x[1]), nx, nu, 0.1)
    cost = dm.TrackingCost(
        rng.uniform(1, 9, (horizon + 1, nx)), 0.2, rate=0.1, per_stage=True, angles=[0]
    )
    limits = [
        dm.ControlBounds(-1.2, 1),
        dm.RateBounds(-0.4, 0.4),
        dm.Constraint(lambda x, u: u @ u, upper=size),
    ]
    limits += [dm.Constraint(lambda x, u: x[1], -0.3, 0.3, soft=dm.Soft(*rng.uniform(0, 3, 2)))]
    goal = rng.normal(size=nx)
    return dm.DiffMPC(model, horizon, cost, limits), dm.Task(
        np.zeros(nx), lambda t: goal * np.cos(t), 40
    )


@pytest.mark.parametrize("precision", ACCURACY)
@pytest.mark.parametrize("seed", range(6))
def test_random_problems(tmp_path, seed, precision):
    follows(*random_problem(seed), tmp_path, None, precision, optimise="-O0")


def test_a_long_function_becomes_a_loop(tmp_path, monkeypatch):
    monkeypatch.setattr(c_functions, "_LONGEST", 50)
    follows(*random_problem(0), tmp_path)


def test_failures_and_new_weights_are_as_in_a_runner(tmp_path):
    limits = [dm.ControlBounds(0.1, 2), dm.StateBounds(upper={"v": 3})]
    mpc = dm.DiffMPC(CART.model, 6, dm.TrackingCost(4, 1), limits)
    compiled, runner = Compiled(mpc, tmp_path), dm.Runner(mpc.with_theta([9, 4, 1]))
    compiled.set("parameter", 0, 9)
    for x, goal in [([np.nan, 0], 1), ([0, 0], 1), ([0, 9], 1), ([0, 0], np.nan), ([0.1, 0], 1)]:
        status, u = compiled.solve(x, np.tile([goal, 0], (7, 1)))
        np.testing.assert_allclose(u, runner.step(x, [goal, 0]))
        assert STATUSES[status] == runner.status


@pytest.mark.parametrize("seed", range(3))
def test_after_any_failure_the_c_goes_on_as_a_runner_does(tmp_path, seed):
    model = dm.Model.continuous(lambda x, u: [x[1], u[0] - np.sin(x[0])], 2, 1, 0.1)
    limits = [dm.ControlBounds(-2, 2), dm.StateBounds(upper=[np.inf, 3])]
    mpc = dm.DiffMPC(model, 8, dm.TrackingCost([10, 1], 0.1), limits)
    compiled, runner, x = Compiled(mpc, tmp_path), dm.Runner(mpc), np.zeros(2)
    for kind in np.random.default_rng(seed).choice(4, 40, p=[0.7, 0.1, 0.1, 0.1]):
        seen, goal = [x, x * np.nan, x + np.array([0, 9]), x][kind], [np.nan if kind == 3 else 1, 0]
        status, u = compiled.solve(seen, np.tile(goal, (9, 1)))
        assert_close(u, runner.step(seen, goal), 1e-5)
        assert STATUSES[status] == runner.status
        x = model.step(x, u)
    # One iteration is enough only from the last good plan.
    best = compiled.solve(x, np.tile([1, 0], (9, 1)))[1]
    compiled.set("period", 0.01)
    assert (
        STATUSES[compiled.solve(x + np.array([0, 9]), np.tile([1, 0], (9, 1)))[0]] == "infeasible"
    )
    status, u = compiled.solve(x, np.tile([1, 0], (9, 1)), most=1)
    assert STATUSES[status] == "solved" and u == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("precision", ACCURACY)
def test_a_bound_may_become_infinite(tmp_path, precision):
    def controller(*limits):
        model = dm.Model.continuous(lambda x, u: [x[1], u[0] - np.sin(x[0])], 2, 1, 0.1)
        return dm.DiffMPC(model, 8, dm.TrackingCost([10, 1], 0.1), limits)

    mpc = controller(dm.ControlBounds(-9, dm.Parameter("α", 0.5)))
    compiled, goal = Compiled(mpc, tmp_path, precision), np.tile([1, 0], (9, 1))
    assert compiled.solve([0, 0], goal)[1] == pytest.approx(0.5)
    at = mpc.parameter_names.index("α")
    assert f"#define MPC_AT_ALPHA {at}" in (tmp_path / "mpc.h").read_text()
    compiled.set("parameter", at, np.inf)
    status, u = compiled.solve([0, 0], goal)
    assert status == 0 and u == pytest.approx(controller().solve([0, 0], [1, 0]).u0, rel=1e-3)


@pytest.mark.filterwarnings("error")
def test_comparisons_need_little_of_the_c_library_and_pass_as_cpp(tmp_path):
    def rhs(x, u):
        drag = np.where(x[1] > 0, 0.5, 0.2) * np.interp(x[1], [-1, 0, 1], [-0.5, 0, 0.2])
        return [x[1], u[0] - drag]

    limits = [dm.StateBounds(upper=[3, 3])]
    mpc = dm.DiffMPC(dm.Model.continuous(rhs, 2, 1, 0.1), 4, dm.TrackingCost(1, 1), limits)
    source = dm.export_c(mpc, tmp_path, precision="float", task=dm.Task([0, 0], [1, 0], 9))[1]
    (shim := tmp_path / "avr.h").write_text(
        "#include <math.h>\n#undef isless\n#undef islessequal\n"
    )
    for command in (["cc", "-include", shim], ["c++", "-x", "c++"]):
        subprocess.run([*command, "-Wall", "-Werror", "-fsyntax-only", source], check=True)


def test_a_fallback_keeps_both_the_rates_and_a_row_on_several_controls(tmp_path):
    limits = [dm.LinearConstraint([[0, 0, 0, 1, 1, 1]], [1]), dm.RateBounds(-0.2, 0.2)]
    mpc = dm.DiffMPC(
        dm.Model.linear(np.eye(3), 0.1 * np.eye(3), 0.1), 10, dm.TrackingCost(10, 0.01), limits
    )
    compiled, runner, sent = Compiled(mpc, tmp_path), dm.Runner(mpc, dt=0.025), [[1, 0, 0]]
    runner.reset(sent[0])
    compiled.set("period", 0.25)
    compiled.set("previous", 0, 1)
    for x in [[0, 0, 0]] + [[np.nan, 0, 0]] * 12:
        sent.append(runner.step(x, [0, 5, 5]))
        assert_close(compiled.solve(x, np.tile([0, 5, 5], 11))[1], sent[-1], 1e-6)
    assert np.abs(np.diff(sent, axis=0)).max() == pytest.approx(0.05) and sent[-1][0] < 0.6
    assert np.sum(sent, axis=1).max() == pytest.approx(1)
    compiled.set("previous", 0, np.nan)
    assert np.isfinite(compiled.solve([0, 0, 0])[1]).all()


@pytest.mark.parametrize("precision", ACCURACY)
@pytest.mark.parametrize("pull", [0, 1])
def test_an_infeasible_state_is_never_solved_and_keeps_the_rate(tmp_path, precision, pull):
    model = dm.Model.continuous(lambda x, u: [x[1], u[0] - pull * np.sin(x[0])], 2, 1, 0.1)
    limits = [dm.RateBounds(-0.5, 0.5), dm.StateBounds(upper=[np.inf, 0.9])]
    compiled = Compiled(
        dm.DiffMPC(model, 6, dm.TrackingCost([10, 1], 0.1), limits), tmp_path, precision
    )
    # One step can slow it by 0.05.
    for most, speed in itertools.product([0, 1, 2], [0.94, 0.96, 1.2, 3]):
        compiled.library.mpc_reset(compiled.solver)
        compiled.solve([0, 0])
        status, u = compiled.solve([0, speed], most=most)
        assert status == (1 if pull and most else 2 * (speed > 0.95))
        assert u == pytest.approx(0 if status == 2 else -0.5, abs=1e-4)


@pytest.mark.parametrize(
    "compiler", ["cc -std=c99 -fsanitize=address,undefined -fno-sanitize-recover", "c++ -x c++ -O2"]
)
def test_two_controllers_with_wild_names_link_and_pass_their_self_tests(tmp_path, compiler):
    wild = ["*/ x ??/", 'é\\\n"/*']
    weights = [dm.Parameter(name, 1.0) for name in ("a b", "a_b")]
    model = dm.Model.discrete(lambda x, u: [x[1], np.sin(x[0]) + u[0]], 2, 1, 1, state_names=wild)
    first = dm.export_c(dm.DiffMPC(model, 1, dm.TrackingCost(weights, 1)), tmp_path, "2 fast*/")
    second = dm.export_c(random_problem(1)[0], tmp_path, "int", "float")
    for tested, other in ((first, second), (second, first)):
        subprocess.run(
            [*compiler.split(), *STRICT, *tested[1:], other[1], "-lm", "-o", tmp_path / "a"],
            check=True,
        )
        subprocess.run([tmp_path / "a"], check=True)
    symbols = subprocess.run(["nm", tmp_path / "a"], capture_output=True, text=True).stdout
    assert "n2_fast_solve" in symbols


def test_the_solver_has_no_memory_but_the_callers(tmp_path):
    compiled = Compiled(random_problem(2)[0], tmp_path)
    subprocess.run(["cc", "-O2", "-c", "mpc.c"], cwd=tmp_path, check=True)
    listing = subprocess.run(["nm", "mpc.o"], cwd=tmp_path, capture_output=True, text=True).stdout
    kinds = [line.split()[-2] for line in listing.splitlines()]
    assert not set(kinds) & set("bBdDC") and "alloc" not in listing
    stated = int((tmp_path / "mpc.h").read_text().split("up to ")[1].split()[0])
    assert 0 <= stated - compiled.library.solver_size() < 200


def test_only_its_own_unchanged_files_are_replaced(tmp_path):
    CART.save(saved := tmp_path / "cart.mpc.json")
    for _ in range(2):
        assert main(["export", str(saved), "--output", str(tmp_path), "--precision", "float"]) == 0
    header = (tmp_path / "mpc.h").read_text()
    (tmp_path / "mpc.c").write_text(edited := (tmp_path / "mpc.c").read_text() + "/* mine */")
    with pytest.raises(ValueError, match="not overwritten"):
        dm.export_c(CART, tmp_path)
    assert [(tmp_path / name).read_text() for name in ("mpc.h", "mpc.c")] == [header, edited]


def test_what_cannot_be_exported_is_named(tmp_path):
    stiff = dm.Model.continuous(lambda x, u: u - x, 1, 1, 0.1, "radau")
    with pytest.raises(ValueError, match="implicit"):
        dm.export_c(dm.DiffMPC(stiff, 3, dm.TrackingCost(1, 1)), tmp_path)
    with pytest.warns(RuntimeWarning, match="float is likely too coarse"):
        dm.export_c(
            dm.DiffMPC(CART.model, 3, dm.TrackingCost([1e5, 1], 1e-6)), tmp_path, precision="float"
        )
