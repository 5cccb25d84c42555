"""Writes pendulum.csv, the manual's log, from a simulated bench: an arm on a motor and an encoder.

The bench has more to it than the manual's model: dry friction, a slow motor, a late command, and
an encoder that counts in steps.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

PERIOD, SUBSTEPS, COUNT = 0.05, 50, 2 * np.pi / 1024
GRAVITY, VISCOUS, DRY, MOTOR, LAG = 4.0, 0.6, 0.02, 1.5, 0.08


def record() -> np.ndarray:
    """Rows of the time in ms, the angle and the voltage, under steps of random size and length."""
    rng = np.random.default_rng(0)
    voltages = np.repeat(rng.uniform(-1.5, 1.5, 100), rng.integers(4, 25, 100))[:600].round(2)
    angle = speed = torque = sent = 0.0
    rows, h = [], PERIOD / SUBSTEPS
    for k, voltage in enumerate(voltages):
        rows.append([1000 * PERIOD * k, COUNT * round(angle / COUNT), voltage])
        for _ in range(SUBSTEPS):
            friction = VISCOUS * speed + DRY * np.tanh(speed / 0.05)
            torque += h * (MOTOR * sent - torque) / LAG
            speed += h * (torque - GRAVITY * np.sin(angle) - friction)
            angle += h * speed
        sent = voltage
    return np.array(rows)


if __name__ == "__main__":
    path, header = Path(__file__).with_name("pendulum.csv"), "time_ms,encoder,voltage"
    np.savetxt(path, record(), ["%.0f", "%.4f", "%.2f"], ",", header=header, comments="")
