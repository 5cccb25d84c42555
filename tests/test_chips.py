"""Exported controllers on emulated microcontrollers. `-s` shows the figures."""

import os
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import difftune_mpc as dm
import numpy as np
import pytest
from compiled import Compiled

pytestmark = pytest.mark.heavy
CORE = "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -O2 -Wall -Wextra -Werror"
SWEEPS = 10
needs_tools = pytest.mark.skipif("ARM_ROOT" not in os.environ, reason="needs .ci/chip-tools")


def run(command, folder):
    done = subprocess.run(command.split(), cwd=folder, capture_output=True, text=True, timeout=600)
    assert not done.returncode, done.stderr
    return done


@pytest.fixture(scope="module")
def tuned():
    found = {}

    def tune(name):
        case = dm.scenarios.load(name)
        if name not in found:
            options = {"plant": case.plant, "require": case.require[:1], "progress": False}
            found[name] = dm.tune(*case[:3], **options).mpc
        return found[name], case.task

    return tune


def write_run(mpc, task, folder, windy):
    """In wind, the plant is slower and weaker than the model, and its readings are noisy."""
    x_ref, (_, stride) = dm._closed_loop.sample_task(task, mpc).x_ref
    arrays = {
        "start": task.x0,
        "x_ref": x_ref,
        "u_ref": np.tile(task.u_ref, mpc.horizon),
        "blend": -np.expm1(-0.01 / 0.09) if windy else 1,
        "gain": 0.9 if windy else 1,
        "pushes": [0, 0, 0, 0, 1, -1],
        "noise": windy * np.random.default_rng(0).normal(0, 0.005, (task.steps, mpc.model.nx)),
    }
    lines = [
        f"static const real {name}[] = {{{', '.join(map(str, np.ravel(values)))}}};\n"
        for name, values in arrays.items()
    ]
    counts = f"enum {{ STEPS = {task.steps}, STRIDE = {stride}, WAIT = {1 * windy} }};\n"
    (folder / "run.h").write_text(counts + "".join(lines))
    shutil.copy(Path(__file__).with_name("cortex_m4.c"), folder)


@needs_tools
@pytest.mark.parametrize(
    ("name", "ram", "median", "slowest"),
    [("quadrotor_1", 48, 0.5e6, 1.5e6), ("quadrotor_in_wind", 80, 1.3e6, 2.5e6)],
)
def test_a_bounded_step_fits_the_crazyflies_chip(tmp_path, tuned, name, ram, median, slowest):
    mpc, task = tuned(name)
    write_run(mpc, task, tmp_path, name == "quadrotor_in_wind")
    dm.export_c(mpc, tmp_path, task=task)
    run("cc cortex_m4.c -lm -o converged", tmp_path)
    converged = float(run("./converged", tmp_path).stdout.split()[0])

    dm.export_c(dm.Runner(mpc, 1, max_sweeps=SWEEPS), tmp_path, precision="float", task=task)
    root = os.environ["ARM_ROOT"]
    compiler = f"arm-none-eabi-gcc {CORE} -B{root}/usr/lib/arm-none-eabi/newlib/"
    compiler += f" -isystem {root}/usr/include/newlib"
    options = "--specs=rdimon.specs -Wl,--section-start=.vectors=0"
    run(f"{compiler} {options} cortex_m4.c -lm -o loop.elf", tmp_path)
    machine = "qemu-system-arm -M mps2-an386 -nographic -nic none -semihosting -icount shift=0"
    printed = run(f"{machine} -kernel loop.elf", tmp_path)
    rmse, solver, stack, start, *steps = map(float, printed.stdout.split())
    # The controller with what it takes from the C library, and nothing else.
    run(f"{compiler} -nostartfiles -Wl,-e,mpc_step mpc.c -lm -o alone.elf", tmp_path)
    text, data, zeros = map(int, run("arm-none-eabi-size alone.elf", tmp_path).stdout.split()[6:9])
    print(f"RAM {solver + stack + data + zeros:.0f}, stack {stack:.0f}, flash {text + data}")
    print(f"RMSE over the converged controller's: {rmse / converged:.3f}")
    print(f"Instructions: median {np.median(steps):.0f}, most {max(steps):.0f}, start {start:.0f}")
    assert solver + stack + data + zeros <= ram * 1024 and text + data <= 128 * 1024
    assert np.median(steps) <= median and max(steps) <= slowest and rmse <= 1.15 * converged


def test_the_c_flies_rotorpys_crazyflie_in_wind(tmp_path, tuned):
    from rotorpy.wind.default_winds import ConstantWind

    mpc, _ = tuned("quadrotor_in_wind")
    task = dm.rotorpy.task("crazyflie", dm.trajectories.lissajous(1, 10), dt=0.01)
    plant = dm.rotorpy.Plant("crazyflie", 0.01, wind=ConstantWind(2, 0, 0))
    python = dm.rollout(mpc, task, dm.TrackingLoss([0, 1, 2]), plant, gradient=False)
    compiled = Compiled(dm.Runner(mpc, 1, max_sweeps=SWEEPS), tmp_path, "float", "-O0", task=task)
    sampled, window = dm._closed_loop.sample_task(task, mpc), dm._closed_loop.window_of
    states = [plant.reset(task.x0, 0)]
    compiled.start(task.u_prev, task.x0)
    for k in range(task.steps):
        references = window(sampled.x_ref, k, 11), window(sampled.u_ref, k, 10)
        states.append(plant.step(compiled.step(states[-1], *references)[1]))
    rmse = np.sqrt(np.mean(np.sum((states - python.x_ref)[1:, :3] ** 2, axis=1)))
    print(f"RMSE {rmse:.4f}, over Python's: {rmse / python.rmse:.3f}")
    assert rmse <= 1.2 * python.rmse


@needs_tools
def test_the_heaters_pass_their_self_test_on_an_arduino_mega(tmp_path):
    case = runpy.run_path(str(Path(__file__).parents[1] / "examples/sensing.py"))["heaters"]()
    estimator = dm.Estimator(["s1", "s2"], 0.1, offset_free=["s1", "s2"])
    cost, limits = dm.TrackingCost([0.1, 0.1, 10, 10], 0.01), [dm.ControlBounds(0, 100)]
    mpc = dm.DiffMPC(case.mpc.model, 5, cost, limits, delay=10, estimator=estimator)
    dm.export_c(mpc, tmp_path, precision="float", task=case.task)
    shutil.copy(Path(__file__).with_name("arduino_mega.c"), tmp_path)
    compiler = "avr-gcc -std=c99 -mmcu=atmega2560 -Os -Wall -Wextra -Werror -DMPC_NO_MAIN"
    run(f"{compiler} arduino_mega.c mpc.c mpc_test.c -lm -o test.elf", tmp_path)
    printed = run("simavr -m atmega2560 -f 16000000 test.elf", tmp_path).stderr
    wrong, spare, ticks = map(
        int, re.search(r"wrong (\d+) spare (\d+) ticks (\d+)", printed).groups()
    )
    flash = sum(map(int, run("avr-size test.elf", tmp_path).stdout.split()[6:8]))
    print(f"RAM {8192 - spare}, flash {flash}, {ticks * 1024 / 16e6:.2f} s for the self-test")
    assert wrong == 0 and spare > 100
