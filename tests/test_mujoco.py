"""MuJoCo's machines, controlled from their encoders alone."""

import runpy
from pathlib import Path

import difftune_mpc as dm
import numpy as np
import pytest

pytestmark = pytest.mark.heavy
EXAMPLES = Path(__file__).parents[1] / "examples"
ARM = """
<mujoco><worldbody><body name="base"><geom size="0.05"/>
  <body name="upper" pos="0 0 0.3"><joint name="shoulder" axis="0 1 0"/>
    <geom type="capsule" size="0.03" fromto="0 0 0 0.4 0 0"/>
    <body name="lower" pos="0.4 0 0" euler="30 0 0"><joint name="elbow" axis="0 1 0"/>
      <geom type="capsule" size="0.025" fromto="0 0 0 0.3 0.02 0"/>
</body></body></body></worldbody></mujoco>
"""
# Twelve bits, over the rail's 2 m and over a turn.
COUNTS = np.array([2, 2 * np.pi, 2 * np.pi]) / 4096


def model_of(body, dt):
    """Lagrange's equations, with MuJoCo's constants. The upper pole's angle is from the lower's."""
    cart, mass, inertia = body.body_mass[1], body.body_mass[2], body.body_inertia[2, 0]
    half, gravity, gear = body.body_ipos[2, 2], -body.opt.gravity[2], body.actuator_gear[0, 0]
    moments, coupling = mass * half * np.array([3, 1]), 2 * mass * half**2
    relative = np.array([[1, 0, 0], [0, 1, 0], [0, -1, 1]])

    def rhs(x, u):
        angles, rates = np.array([x[1], x[1] + x[2]]), np.array([x[4], x[4] + x[5]])
        (a, b), c, s = moments * np.cos(angles), coupling * np.cos(x[2]), coupling * np.sin(x[2])
        matrix = np.array(
            [
                [cart + 2 * mass, a, b],
                [a, inertia + 5 * mass * half**2, c],
                [b, c, inertia + mass * half**2],
            ]
        )
        leaning = moments * np.sin(angles)
        forces = np.array(
            [
                gear * u[0] + leaning @ rates**2,
                gravity * leaning[0] + s * rates[1] ** 2,
                gravity * leaning[1] - s * rates[0] ** 2,
            ]
        )
        forces = forces - relative.T @ (body.dof_damping * x[3:])
        return np.concatenate([x[3:], relative @ np.linalg.solve(matrix, forces)])

    return dm.Model.continuous(rhs, 6, 1, dt)


def test_the_double_pendulum_stands_on_its_encoders():
    import gymnasium

    env = gymnasium.make("InvertedDoublePendulum-v5", reset_noise_scale=0.02).unwrapped
    cost = dm.TrackingCost([10, 1, 1, 0.1, 0.1, 0.1], 30, dm.Riccati())
    encoders = dm.Estimator([0, 1, 2], COUNTS / np.sqrt(12))
    model = model_of(env.model, env.dt)
    runner = dm.Runner(dm.DiffMPC(model, 20, cost, dm.ControlBounds(-1, 1), estimator=encoders))
    goal = np.outer(0.4 * (np.abs(np.arange(321) - 109.5) < 50), np.eye(6)[0])
    errors = []
    for seed in range(5):
        env.reset(seed=seed)
        runner.reset()
        for k in range(300):
            u = runner.step(COUNTS * np.rint(env.data.qpos / COUNTS), goal[k : k + 21])
            assert not env.step(u)[2], f"it fell at step {k} of run {seed}"
            errors.append(env.data.qpos[0] - goal[k + 1, 0])
    print(f"RMSE {(rmse := np.sqrt(np.mean(np.square(errors)))):.3f}")
    assert rmse < 0.06


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", ["urdf", "mjcf"])
def test_a_robot_from_its_file_moves_as_in_mujoco(kind):
    import mujoco

    example = runpy.run_path(str(EXAMPLES / "from_urdf.py"))
    model, body = example["model"], mujoco.MjModel.from_xml_path(str(EXAMPLES / "arm.urdf"))
    if kind == "mjcf":
        body = mujoco.MjModel.from_xml_string(ARM)
        model = example["model_of"](body, ["shoulder", "elbow"], 0.02)
    body.opt.timestep, body.opt.integrator = 0.02, mujoco.mjtIntegrator.mjINT_RK4
    body.opt.gravity[2], data = -9.80665, mujoco.MjData(body)
    mpc = dm.DiffMPC(model, 15, example["cost"], estimator=example["encoders"])
    runner, goal = dm.Runner(mpc), example["task"].x_ref
    for _ in range(150):
        x = np.concatenate([data.qpos, data.qvel])
        data.qfrc_applied = 0.9 * runner.step(data.qpos, goal)
        mujoco.mj_step(body, data)
        after = np.concatenate([data.qpos, data.qvel])
        assert model.step(x, data.qfrc_applied) == pytest.approx(after, abs=1e-7)
    assert after == pytest.approx(goal, abs=1e-4)
