"""The tuned quadrotor on an emulated microcontroller. `-s` shows the figures."""

import os
import shutil
import subprocess
from pathlib import Path

import difftune_mpc as dm
import numpy as np
import pytest

CORE = "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -O2 -Wall -Wextra -Werror"


@pytest.mark.heavy
@pytest.mark.skipif("ARM_ROOT" not in os.environ, reason="needs what .ci/arm-tools unpacks")
def test_one_iteration_a_step_fits_the_crazyflies_chip(tmp_path):
    def run(command):
        done = subprocess.run(
            command.split(), cwd=tmp_path, capture_output=True, text=True, timeout=600
        )
        assert not done.returncode, done.stderr
        return done.stdout

    mpc, task, loss, _ = dm.scenarios.load("quadrotor_1")
    result = dm.tune(mpc, task, loss, progress=False)
    dm.export_c(result.mpc, tmp_path, precision="float", task=task)
    sampled = dm._closed_loop.sample_task(task, mpc)
    arrays = {
        "start": task.x0,
        "x_ref": sampled.x_ref[0],
        "u_ref": np.tile(task.u_ref, mpc.horizon),
    }
    lines = [
        f"static const real {n}[] = {{{', '.join(map(str, a.flat))}}};\n" for n, a in arrays.items()
    ]
    (tmp_path / "run.h").write_text(f"enum {{ STEPS = {task.steps} }};\n" + "".join(lines))
    shutil.copy(Path(__file__).with_name("cortex_m4.c"), tmp_path)

    root = os.environ["ARM_ROOT"]
    compiler = f"arm-none-eabi-gcc {CORE} -B{root}/usr/lib/arm-none-eabi/newlib/"
    compiler += f" -isystem {root}/usr/include/newlib"
    run(
        f"{compiler} --specs=rdimon.specs -Wl,--section-start=.vectors=0 cortex_m4.c -lm -o "
        "loop.elf"
    )
    machine = "qemu-system-arm -M mps2-an386 -nographic -nic none -semihosting -icount shift=0"
    rmse, solver, stack, *steps = map(float, run(f"{machine} -kernel loop.elf").split())
    # The controller with what it takes from the C library, and nothing else.
    run(f"{compiler} -nostartfiles -Wl,-e,mpc_solve mpc.c -lm -o alone.elf")
    text, data, zeros = map(int, run("arm-none-eabi-size alone.elf").split()[6:9])
    print(f"RAM {solver + stack + data + zeros:.0f}, stack {stack:.0f}, flash {text + data}")
    print(f"RMSE over the converged controller's: {rmse / result.rmse:.3f}")
    print(f"Instructions: {np.median(steps):.0f}, first {steps[0]:.0f}, then {max(steps[1:]):.0f}")
    assert solver + stack + data + zeros <= 48 * 1024 and text + data <= 128 * 1024
    assert np.median(steps) <= 800_000 and rmse <= 1.1 * result.rmse
