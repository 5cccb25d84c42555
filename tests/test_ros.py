"""The node: over real ROS 2 in a network namespace, and its driver on real messages without one."""

import importlib.util
import json
import runpy
import subprocess
import sys
from pathlib import Path

import difftune_mpc as dm
import numpy as np
import pytest
from difftune_mpc._ros.driver import Driver

EXAMPLE = Path(__file__).parents[1] / "examples/ros_robot.py"
# It brings up the loopback, which is all that the namespace has.
LOOPBACK = (
    "import fcntl, os, socket, struct, sys;"
    "fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 0x41));"
    "os.execv(sys.executable, [sys.executable, *sys.argv[1:]])"
)
pytestmark = [
    pytest.mark.heavy,
    pytest.mark.skipif(not importlib.util.find_spec("rclpy"), reason="needs ROS 2"),
]


def isolated(*arguments):
    if subprocess.run(["sh", "-c", "unshare -n true"], capture_output=True).returncode:
        pytest.skip("needs a network namespace")
    command = ["unshare", "-n", sys.executable, "-c", LOOPBACK, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def test_a_wheeled_robot_follows_its_path_and_stops_when_it_must(tmp_path):
    done = isolated(Path(__file__).with_name("ros_world.py"), EXAMPLE, tmp_path / "bag")
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout.splitlines()[-1])
    rows = {
        name: np.array([r[1:] for r in found["sent"] if r[0] == name]) for name, *_ in found["sent"]
    }
    assert np.abs(np.hypot(rows["driving"][80:, 2], rows["driving"][80:, 3] - 1) - 1).max() < 0.05
    for name in ("silent", "broken", "last"):
        assert not rows[name][-1, :2].any()
    assert rows["back"][-1, :2].any() and rows["last"][15, :2].any() and found["code"] == 0
    assert np.isfinite([row[1:] for row in found["sent"]]).all()
    statuses = {report["status"] for report in found["reports"]}
    assert {"solved", "no readings of /odom.pose.pose.position.x"} <= statuses
    assert all(float(report["step time (ms)"]) >= 0 for report in found["reports"])

    names = runpy.run_path(str(EXAMPLE))
    x, u = dm.read_log(
        tmp_path / "bag",
        names["mpc"].model,
        0.05,
        names["columns"],
        resample=True,
        measured=[0, 1, 2],
    )
    assert np.nanmax(np.abs(np.hypot(x[-40:, 0], x[-40:, 1] - 1) - 1)) < 0.05
    assert np.median(u, axis=0) == pytest.approx([0.5, 0.5], abs=0.15)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("types['/odom'] = 'nav_msgs/msg/Odometer'", "is unknown"),
        ("columns['px'] = '/odom.pose.position.x'", "has no number"),
        ("columns['turn'] = '/cmd_vel.angular.w'", "has no number"),
        ("columns['turn'] = columns['speed']", "no field of its own"),
        ("columns['turn'] = heading", "not a function"),
        (
            "columns['px'] = lambda log: log['/odom.pose.pose.position.x'].cumsum()",
            "earlier samples",
        ),
        ("columns['px'] = '/cmd_vel.linear.y'", "would read itself"),
        ("types['/pwm'] = 'std_msgs/Int8'; columns['turn'] = '/pwm.data'", "not a floating-point"),
        ("del columns['turn']", "must give turn a field"),
        ("del safe", "must define safe"),
    ],
)
def test_a_mistake_is_named(tmp_path, change, words):
    (path := tmp_path / "robot.py").write_text(f"{EXAMPLE.read_text()}\n{change}\n")
    done = isolated("-m", "difftune_mpc", "ros", path)
    assert done.returncode == 2 and words in done.stderr, done.stderr


def test_an_estimator_takes_each_reading_of_a_joint_once():
    from sensor_msgs.msg import JointState

    model = dm.systems.double_integrator(0.1)
    mpc = dm.DiffMPC(model, 10, dm.TrackingCost(1, 1), estimator=dm.Estimator(["p"], 0.01))
    columns = {"p": "/joints.position[elbow]", "u": "/wanted.effort[elbow]"}
    names = {"mpc": mpc, "task": dm.Task([0, 0], [1, 0], 5), "columns": columns, "safe": 0}
    driver = Driver(names, dict.fromkeys(["/joints", "/wanted"], JointState))
    runner, x = dm.Runner(mpc), np.zeros(2)
    assert driver.step(0.0)[0] is None
    for k in range(20):
        message = JointState(name=["wrist", "elbow"], position=[9.0, x[0]])
        message.header.stamp.sec = 1 + k // 3
        driver.readings.take("/joints", message, k / 10)
        driver.readings.take("/joints", JointState(name=["finger"], position=[5.0]), k / 10)
        control, _ = driver.step(k / 10)
        assert control == pytest.approx(runner.step([np.nan if k % 3 else x[0]], [1, 0]))
        x = model.step(x, control)
    sent = driver.commands.messages(control)["/wanted"]
    assert (sent.name, list(sent.effort)) == (["elbow"], list(control))
    assert driver.step(9.0)[0] == 0


def cart(task=None, columns=None, **options):
    from geometry_msgs.msg import Vector3, Vector3Stamped

    mpc = dm.DiffMPC(dm.systems.double_integrator(0.1), 10, dm.TrackingCost(1, 1), **options)
    columns = {"p": "/s.vector.x", "v": "/s.vector.y", "u": "/c.x"} | (columns or {})
    names = {"mpc": mpc, "task": task or dm.Task([0, 0], [1, 0], 5), "columns": columns, "safe": -7}
    driver = Driver(names, {"/s": Vector3Stamped, "/c": Vector3})

    def step(k, x, stamp=None):
        message = Vector3Stamped(vector=Vector3(x=float(x[0]), y=float(x[1])))
        message.header.stamp.sec = 100 + k if stamp is None else stamp
        driver.readings.take("/s", message, k / 10)
        return driver.step(k / 10)[0][0]

    return mpc, step


@pytest.mark.parametrize(
    "options", [{}, {"delay": 0.3}, {"estimator": dm.Estimator(["p", "v"], 0.01)}]
)
def test_a_task_that_follows_the_state_gives_the_controls_of_a_rollout(options):
    task = dm.Task([2, 0], None, 8, follow=lambda x, rows: [x[0] + 0.1, 0])
    mpc, step = cart(task, **options)
    run = dm.rollout(mpc, task)
    assert [step(k, x) for k, x in enumerate(run.x[:-1])] == pytest.approx(run.u[:, 0], abs=1e-6)


def test_what_is_no_reading_and_what_is_no_plan_end_in_the_safe_control():
    def valid(log):
        return np.where(log["/s.vector.y"] < 1, log["/s.vector.x"], np.nan)

    limits = [dm.ControlBounds(-1, 1), dm.StateBounds(upper={"v": 1})]
    for (_, step), stamps, lasts in [
        (cart(columns={"p": valid}, estimator=dm.Estimator(["p"], 0.01)), None, 5),
        (cart(), [50, 60], 5),
        (cart(constraints=limits), None, 9),
    ]:
        assert step(0, [0, 0]) > 0
        sent = [step(k, [0, 3], stamps and stamps[k % 2]) for k in range(1, 30)]
        assert sent[lasts:] == [-7] * (29 - lasts) and -7 not in sent[:lasts]
        assert step(30, [0, 0]) > 0
