"""The time and the peak memory of `read_log`, on CSV files of 50 columns."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import difftune_mpc as dm
import numpy as np

model = dm.systems.quadrotor(0.01)
names = ["time", *model.state_names, *model.control_names, *(f"other{i}" for i in range(32))]
with tempfile.TemporaryDirectory() as folder:
    for rows in (6_000, 60_000):
        table = np.random.default_rng(0).random((rows, len(names)))
        table[:, 0], path = 0.01 * np.arange(rows), Path(folder, "log.csv")
        np.savetxt(path, table, "%.10g", ",", header=",".join(names))
        began = time.perf_counter()
        dm.read_log(path, model, resample=True)
        seconds, size = time.perf_counter() - began, path.stat().st_size
        tracemalloc.start()
        dm.read_log(path, model, resample=True)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"{size / 2**20:.1f} MiB: {seconds:.2f} s, and {peak / size:.2f} times the file in "
            "memory"
        )
