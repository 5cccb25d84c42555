"""Saved controllers and checkpoints. data/formats keeps a file of each version."""

import json
import os
import pickle
import random
import shutil
import subprocess
import sys
from pathlib import Path

import difftune_mpc as dm
import numpy as np
import pytest
from independent import assert_close
from plants import Unicycle

FORMATS = Path(__file__).parent / "data/formats"
SAVED = (FORMATS / "controller-1.json").read_bytes()


def test_controller_version_1_opens_whole():
    mpc = dm.DiffMPC.load(FORMATS / "controller-1.json")
    assert (mpc.horizon, mpc.model.dt, mpc.model.state_names) == (4, 0.1, ("angle", "speed"))
    assert mpc.theta.tolist() == [2, 0.3, 1, 0.1, 3, 1, 0.5, 0.3, 20]
    assert mpc.parameters["gap"].tolist() == [1.5, 0.2]
    solution = mpc.solve([1, 0.5], [0, 0], u_prev=[0.1])
    assert_close(solution.u[:, 0], [-0.4, -0.637008465, -0.602020949, -0.513869805], 1e-7)
    assert dm.check_gradient(mpc, dm.Task([1, 0.5], [0, 0], 10, dt=0.03)).error < 1e-5


def test_controller_version_2_opens_whole():
    mpc = dm.DiffMPC.load(FORMATS / "controller-2.json")
    wanted = [np.fmod(7, 2) + np.hypot(7, 1) + np.copysign(1, -1), np.log2(8) + np.log10(8)]
    assert_close(mpc.model.step([7, 8], -1), wanted, 1e-15)
    assert (mpc.horizon, mpc.theta.tolist()) == (2, [1, 2, 3])


def test_controller_version_3_opens_whole():
    """`ẋ = z`, with `2 z = u + table(x)` for a table of the line `−2 x`."""
    mpc = dm.DiffMPC.load(FORMATS / "controller-3.json")
    assert_close(mpc.model.step(1, 0), [np.exp(-0.1)], 1e-9)
    plan = mpc.solve(1, y_ref=4)
    assert_close(plan.x[2], plan.u[1] / 2 + (plan.x[1] - plan.u[1] / 2) * np.exp(-0.2), 1e-7)
    assert mpc.parameter_names == ["Q[y0]", "R[u0]"]


def test_a_save_keeps_the_files_permissions(mpc, tmp_path):
    mpc.save(path := tmp_path / "a.json")
    path.chmod(0o600)
    mpc.save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_checkpoint_resumes_although_its_functions_now_trace_to_other_graphs(tmp_path):
    def tune(drag=0.1, slack=0.5):
        model = dm.Model.discrete(lambda x, u: [x[0] + u[0] - drag * (x[0] % 7)], 1, 1, 1)
        loss = dm.Loss(lambda x, u, x_ref, u_ref: np.hypot(x[0] - 2, slack) + np.mean(u) ** 2)
        mpc, task = dm.DiffMPC(model, 2, dm.TrackingCost(1, 1)), dm.Task(1, 2, 5)
        path = shutil.copy(FORMATS / "checkpoint-1-retraced.json", tmp_path)
        return dm.tune(mpc, task, loss, 3, plant=model, checkpoint=path, progress=False)

    assert len(tune().history) == 3
    for change, part in [({"drag": 0.2}, "starting controller"), ({"slack": 0.6}, "loss")]:
        with pytest.raises(ValueError, match=f"differs in its {part}"):
            tune(**change)


def test_checkpoint_version_2_resumes(tmp_path):
    mpc = dm.DiffMPC(
        dm.Model.linear([[1, 0.5], [0, 1]], [0.125, 0.5], 0.5), 3, dm.TrackingCost(1, 1)
    )
    options = {"plant": [dm.Plant(), dm.Plant(gain=0.5)], "progress": False}
    options["require"] = [dm.specs.effort(0.4), dm.specs.overshoot(0, 0.1)]
    task, path = (
        dm.Task([0, 0], [1, 0], 6, u_prev=0),
        shutil.copy(FORMATS / "checkpoint-2.json", tmp_path),
    )
    resumed, whole = (dm.tune(mpc, task, episodes=3, checkpoint=c, **options) for c in (path, None))
    for field in ("theta", "loss"):
        assert_close(*([getattr(e, field) for e in r.history] for r in (resumed, whole)), 1e-5)
    assert resumed.history[1].specs == pytest.approx(whole.history[1].specs)


def test_checkpoint_version_1_resumes(tmp_path):
    mpc = dm.DiffMPC(
        dm.Model.linear([[1, 0.5], [0, 1]], [[0.125], [0.5]], 0.5), 3, dm.TrackingCost(1, 1)
    )
    path = shutil.copy(FORMATS / "checkpoint-1.json", tmp_path)
    result = dm.tune(mpc, dm.Task([0, 0], [1, 0], 6), episodes=4, checkpoint=path, progress=False)
    losses = [episode.loss for episode in result.history]
    assert losses[:3] == [2.789697728980604, 2.19086172334009, 2.068093620319709]
    assert len(losses) == 4
    assert result.initial_runs[0].x.shape == (7, 2)


@pytest.mark.parametrize("name", ["double_integrator_1", "quadrotor_1"])
def test_saving_and_pickling_keep_every_bit(name, tmp_path):
    mpc, task, loss, _ = dm.scenarios.load(name)
    mpc = mpc.with_theta(np.random.default_rng(0).uniform(0.5, 2, mpc.theta.size))
    mpc.save(tmp_path / "a.json")
    task = dm.Task(task.x0, task.x_ref, 20, task.u_ref, dt=mpc.model.dt / 4)
    for copy in (dm.DiffMPC.load(tmp_path / "a.json"), pickle.loads(pickle.dumps(mpc))):
        copy.save(tmp_path / "b.json")
        assert (tmp_path / "b.json").read_bytes() == (tmp_path / "a.json").read_bytes()
        np.testing.assert_array_equal(
            dm.rollout(copy, task, loss).gradient, dm.rollout(mpc, task, loss).gradient
        )
    assert sorted(os.listdir(tmp_path)) == ["a.json", "b.json"]


def spoiled(data):
    return {
        "truncated": data[: len(data) // 2],
        "foreign": b'{"weights": [1, 2]}',
        "foreign file": b"\x89PNG\r\n",
        "newer": json.dumps(json.loads(data) | {"version": 99}).encode(),
        "damaged": data.replace(b"horizon", b"horizont"),
    }


@pytest.mark.parametrize("cause", spoiled(SAVED))
def test_a_file_that_cannot_be_read_says_why_and_is_never_overwritten(mpc, task, tmp_path, cause):
    path = tmp_path / "file.json"
    for original, calls in [
        (SAVED, [dm.DiffMPC.load, mpc.save]),
        (
            (FORMATS / "checkpoint-1.json").read_bytes(),
            [lambda p: dm.tune(mpc, task, checkpoint=p)],
        ),
    ]:
        path.write_bytes(data := spoiled(original)[cause])
        for call in calls:
            with pytest.raises(ValueError, match=f"file.json: .*{cause}"):
                call(path)
        assert path.read_bytes() == data


def test_a_checkpoint_of_another_problem_says_what_differs(mpc, task, loss, tmp_path):
    problem = {
        "mpc": mpc,
        "tasks": task,
        "episodes": 1,
        "checkpoint": tmp_path / "c",
        "progress": False,
    }
    dm.tune(**problem)
    data = (tmp_path / "c").read_bytes()
    for name, change in {
        "controller": {"mpc": mpc.with_theta(2 * mpc.theta)},
        "tasks": {"tasks": dm.Task(task.x0, [1, 1, 0], task.steps)},
        "loss": {"loss": loss},
        "plant": {"plant": Unicycle()},
        "optimizer": {"optimizer": dm.TrustRegion(1)},
        "hessian": {"hessian": "gauss_newton"},
        "seed": {"seed": 1},
    }.items():
        with pytest.raises(ValueError, match=f"another problem.*{name}"):
            dm.tune(**problem | change)
    assert (tmp_path / "c").read_bytes() == data


KILLED = """
import os, sys, difftune_mpc as dm
from plants import Unicycle
mpc, task, loss, _ = dm.scenarios.load("unicycle_1")
plant = Unicycle(0.002, bad_run=5, fault=lambda x: os._exit(9))
dm.tune(mpc, task, loss, 7, eval("dm." + sys.argv[1]), plant, checkpoint=sys.argv[2])
"""


@pytest.mark.parametrize(
    "optimizer", [dm.TrustRegion(), dm.GradientDescent(0.01), dm.PolicySearch(3)], ids=repr
)
def test_a_killed_run_resumes_to_the_result_of_an_uninterrupted_one(tmp_path, optimizer):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", KILLED, repr(optimizer), tmp_path / "c"]
    assert subprocess.run(command, env=environment, capture_output=True).returncode == 9
    problem, plants = dm.scenarios.load("unicycle_1")[:3], [Unicycle(0.002), Unicycle(0.002)]
    whole = dm.tune(*problem, 7, optimizer, plants[0], progress=False)
    resumed = dm.tune(*problem, 7, optimizer, plants[1], checkpoint=tmp_path / "c", progress=False)
    assert plants[1].runs == plants[0].runs - 4
    assert [(*e.theta, e.loss) for e in resumed.history] == [
        (*e.theta, e.loss) for e in whole.history
    ]
    np.testing.assert_array_equal(resumed.initial_runs[0].x, whole.initial_runs[0].x)
    assert str(resumed.diagnose()) == str(whole.diagnose())


def mutated(rng, saved):
    """The saved controller with some values or bytes replaced, dropped or repeated."""
    if rng.random() < 0.2:
        at = rng.randrange(len(saved))
        return saved[:at] + rng.randbytes(rng.randrange(3)) + saved[at + rng.randrange(4) :]
    file, places = json.loads(saved), []
    pending = [file["controller"]]
    for node in pending:
        for key in node if isinstance(node, dict) else range(len(node)):
            places.append((node, key))
            pending += [node[key]] * isinstance(node[key], dict | list)
    numbers = [0, 1, 2, 3, 7, 30, -1, 2**31, 2**32, 2**63, 2**64 - 1, 1e308, -1e308, 1e-320, 0.5]
    for node, key in rng.sample(places, rng.choice([1, 1, 2])):
        other, where = rng.choice(places)
        if isinstance(node[key], int | float):
            node[key] = rng.choice(numbers)
        elif isinstance(node[key], list) and rng.random() < 0.5:
            node[key] = rng.choice([node[key][1:], node[key] * 2, node[key][::-1], []])
        else:
            node[key] = json.loads(
                json.dumps(rng.choice([other[where], None, "", "select", "hold", "matrix", True]))
            )
    return json.dumps(file).encode()


@pytest.mark.parametrize("version", [1, 4])
def test_a_damaged_controller_is_refused_or_works(tmp_path, version):
    """Set DIFFTUNE_MPC_FUZZ for a longer run."""
    rng, path, refused = random.Random(0), tmp_path / "fuzzed.json", 0
    count = int(os.environ.get("DIFFTUNE_MPC_FUZZ", 1500))
    for _ in range(count):
        path.write_bytes(mutated(rng, (FORMATS / f"controller-{version}.json").read_bytes()))
        try:
            mpc = dm.DiffMPC.load(path)
            x = np.full(mpc.model.nx, 0.3)
            assert mpc.solve(x).jacobian().du0_dtheta.shape == (
                mpc.model.nu,
                len(mpc.parameter_names),
            )
            assert np.isfinite(
                dm.rollout(mpc, dm.Task(x, 0 * x, 2, dt={1: 0.04, 4: 1}[version])).loss
            )
        except (ValueError, dm.SolveError):
            refused += 1
    assert 0.3 * count < refused < 0.97 * count


def sensing_problem():
    model = dm.Model.linear([[1, 0.5], [0, 1]], [0.125, 0.5], 0.5)
    estimator = dm.Estimator([0], 0.01, disturbances=["u0"], offset_free=[0])
    cost = dm.TrackingCost(1, 1, dm.Riccati())
    mpc = dm.DiffMPC(
        model, 3, cost, dm.ControlBounds(-1, 1), lag=0.2, delay=0.5, estimator=estimator
    )
    plant = dm.Plant(lag=0.2, delay=0.5, disturbances={"u0": 0.3}, sensor_period=1)
    return mpc, dm.Task([0, 0], [1, 0], 80), plant


def test_controller_version_4_opens_whole():
    mpc, task, plant = sensing_problem()
    saved = dm.DiffMPC.load(FORMATS / "controller-4.json")
    assert saved.parameter_names == mpc.parameter_names
    run = dm.rollout(saved, task, plant=plant)
    assert_close([run.x[-1, 0], run.disturbances["u0"][-1]], [1, 0.3], 1e-4)
    assert_close(run.gradient, dm.rollout(mpc, task, plant=plant).gradient, 1e-8)


def test_checkpoint_version_3_resumes(tmp_path):
    mpc, task, plant = sensing_problem()
    path = shutil.copy(FORMATS / "checkpoint-3.json", tmp_path)
    resumed, whole = (
        dm.tune(mpc, task, episodes=3, plant=plant, checkpoint=c, progress=False)
        for c in (path, None)
    )
    assert_close(resumed.theta, whole.theta, 1e-6)
    assert_close(resumed.initial_runs[0].estimate, whole.initial_runs[0].estimate, 1e-8)
