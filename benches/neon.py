"""Instructions per step of the quadrotor on emulated 64-bit ARM, with NEON and without.

.ci/chip-tools target/arm && . target/arm/env && python benches/neon.py
"""

import json
import os
import subprocess

ROOT = os.environ["ARM_ROOT"]
BUILD = (
    "cargo build --release --bench steps --target aarch64-unknown-linux-gnu --message-format json"
)


def instructions(program: str, path: str) -> float:
    """qemu logs each block's instructions once, and then a line each time that the block runs."""
    command = f"qemu-aarch64 -L {ROOT}/usr/aarch64-linux-gnu -d in_asm,exec,nochain {program}"
    variables = os.environ | {"DIFFTUNE_MPC_SIMD": path}
    sizes, fresh, totals, inside = dict[bytes, int](), 0, [0], False
    with subprocess.Popen(command.split(), stderr=subprocess.PIPE, env=variables) as qemu:
        for line in qemu.stderr or ():
            if line.startswith(b"0x"):
                fresh += 1
            elif line.startswith(b"Trace"):
                block = line[9:24]
                if fresh:
                    sizes[block], fresh = fresh, 0
                was, inside = inside, b"steps6marker" in line
                totals += [0] * (inside and not was)
                totals[-1] += sizes[block]
    return (totals[2] - totals[1]) / 40


built = subprocess.run(
    BUILD.split(),
    env=os.environ | {"RUSTC": f"{ROOT}/usr/bin/rustc"},
    stdout=subprocess.PIPE,
    check=True,
)
(program,) = filter(
    None, (json.loads(line).get("executable") for line in built.stdout.splitlines())
)
neon, portable = (instructions(program, path) for path in ("neon", "portable"))
print(f"NEON {neon:.0f}, portable {portable:.0f}: a share of {neon / portable:.2f}")
