"""The tuned controllers of docs/measured.md, on plants that they never saw."""

import runpy
from pathlib import Path

import difftune_mpc as dm
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
SENSING = runpy.run_path(str(EXAMPLES / "sensing.py"))


def tuned(case):
    mpc, task, loss, _ = case
    return dm.tune(mpc, task, loss, plant=case.plant, require=case.require, progress=False).mpc


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("name", "states", "most"),
    [
        ("heaters", slice(2, 4), (4.8, 0.3, 6.6)),
        ("without_velocities", slice(3), (0.063, 0.012, 0.0033)),
    ],
)
def test_few_sensors_leave_no_offset(name, states, most):
    case = SENSING[name]()
    figures = SENSING["unseen"](tuned(case), case, states).split(", ")
    assert all(float(value) <= limit for value, limit in zip(figures, most, strict=True)), figures


@pytest.mark.heavy
def test_the_quadrotor_in_wind_is_damped_on_the_whole_family():
    case = dm.scenarios.load("quadrotor_in_wind")
    mpc = tuned(case)
    rmse, late, rate = map(float, SENSING["unseen"](mpc, case, slice(3)).split(", "))
    assert rmse <= 0.06 and late <= 0.003 and rate <= 0.0033
    assert dm.assess(mpc, case.task, case.loss, case.plant, samples=24, seed=1).damping >= 0.099


def test_a_tank_that_rests_beside_its_limit_is_stable():
    tank = runpy.run_path(str(EXAMPLES / "gallery/stirred_tank.py"))
    assert dm.assess(tank["mpc"], tank["task"], tank["loss"], dm.Plant()).damping > 0.1
