import csv
import io
import os
import runpy
import subprocess
import sys

import difftune_mpc as dm
import pytest
from difftune_mpc._cli import main

PROBLEM = """import difftune_mpc as dm
mpc = dm.DiffMPC(dm.systems.double_integrator(), 5, dm.TrackingCost(1, 1), [dm.RateBounds(-1, 1)])
task = dm.Task([0, 0], [1, 0], 30)
episodes = 4
"""


@pytest.fixture
def command(tmp_path):
    def run(*arguments, problem=PROBLEM):
        (tmp_path / "cart.py").write_text(problem)
        arguments = [sys.executable, "-m", "difftune_mpc", *arguments]
        return subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)

    return run


def test_the_demo_prints_the_weights_and_saves_a_figure(command, tmp_path):
    done = command("demo", "quadrotor_1")
    assert done.returncode == 0
    assert "20/20" in done.stderr
    assert "RMSE 0.253 before and 0.017" in done.stdout
    assert "Q[px]" in done.stdout
    assert "may be fragile" in done.stdout
    assert (tmp_path / "quadrotor_1.png").read_bytes().startswith(b"\x89PNG")


def test_a_file_may_define_a_family_and_specs(command, tmp_path):
    more = "plant = dm.Plant(lag=dm.Range(0, 0.02))\nrequire = [dm.specs.effort(5)]\nsamples = 2\n"
    done = command("tune", "cart.py", problem=PROBLEM + more)
    assert done.stdout.count("All specs met") == 2
    assert "32 runs, 0 failed" in done.stdout
    assert (tmp_path / "cart.assessment.png").exists()
    assert (tmp_path / "cart.history.csv").read_text().splitlines()[0].endswith("failure,effort")


def test_tune_saves_the_controller_the_history_and_the_figure(command, tmp_path):
    assert command("tune", "cart.py", "--output", "out").returncode == 0
    assert sorted(os.listdir(tmp_path / "out")) == ["cart.history.csv", "cart.mpc.json", "cart.png"]
    history = list(csv.DictReader((tmp_path / "out/cart.history.csv").read_text().splitlines()))
    tuned = dm.DiffMPC.load(tmp_path / "out/cart.mpc.json")
    assert len(history) == 4
    assert dm.rollout(tuned, dm.Task([0, 0], [1, 0], 30)).loss == min(
        float(e["loss"]) for e in history
    )


@pytest.mark.parametrize(
    ("arguments", "problem", "code", "message"),
    [
        (["--version"], "", 0, dm.__version__),
        (["--help"], "", 0, "Exit codes"),
        ([], "", 2, "usage"),
        (["demo", "rocket"], "", 2, "unknown scenario"),
        (["tune", "absent.py"], "", 2, "absent.py is not a file"),
        (["tune", "cart.py"], "x = (", 2, "SyntaxError"),
        (["tune", "cart.py"], "x = 1", 2, "must define mpc"),
        (
            ["tune", "cart.py"],
            PROBLEM.replace("(1, 1)", "(-1, 1)"),
            2,
            "cart.py, line 2: ValueError",
        ),
        (["tune", "cart.py"], PROBLEM.replace("[1, 0]", "lambda t: goal"), 2, "line 3: NameError"),
        (
            ["tune", "cart.py"],
            PROBLEM.replace("[dm.", "[dm.StateBounds(5, 6), dm.ControlBounds(0, 1), dm."),
            1,
            "infeasible",
        ),
    ],
)
def test_exit_codes_without_a_traceback(command, arguments, problem, code, message):
    done = command(*arguments, problem=problem)
    assert done.returncode == code
    assert message in done.stdout + done.stderr
    assert "Traceback" not in done.stderr


def test_names_stay_text_and_print_on_any_console(tmp_path, monkeypatch):
    (tmp_path / "p.py").write_text(
        "import difftune_mpc as dm\n"
        "limits = dm.ControlBounds(dm.Parameter('-low', -1.0), dm.Parameter('θ', 1.0))\n"
        "mpc = dm.DiffMPC(dm.systems.double_integrator(0.1), 5, dm.TrackingCost(1, 1), limits)\n"
        "task, episodes = dm.Task([0, 0], [1, 0], 20), 2\n",
        "utf-8",
    )
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    names = runpy.run_path(tmp_path / "p.py")
    print(dm.rollout(names["mpc"], names["task"]))
    print(dm.Parameter("μ", 1), dm.Plant(disturbances={"ω": 1}), dm.Estimator(["ω"], 1))
    print(dm.Model.discrete(lambda x, u: u, 1, 1, 1, state_names=["ω"]), dm.specs.overshoot("ω", 1))
    assert main(["tune", str(tmp_path / "p.py"), "--output", str(tmp_path / "θ")]) == 0
    console.flush()
    assert console.buffer.getvalue().count(rb"  \u03b8 ") == 2
    assert ",'-low,θ," in (tmp_path / "θ/p.history.csv").read_text("utf-8-sig")
