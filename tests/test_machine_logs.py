"""Logs as PX4, ROS and other programs write them."""

import struct
import sys

import difftune_mpc as dm
import numpy as np
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

CART = dm.systems.double_integrator(0.1)
FAST, SLOW = np.arange(0.013, 3, 0.007).round(6), np.arange(0.1205, 2.9, 0.06).round(6)
GRID = SLOW[0] + 0.1 * np.arange(28)


def check(log):
    """`p = sin t` and `v = cos t` on the fast clock, and `u = t` on the slow one."""
    wanted = np.column_stack([np.interp(GRID, FAST, f(FAST)) for f in (np.sin, np.cos)])
    np.testing.assert_allclose(log.x, wanted, atol=1e-6)
    np.testing.assert_allclose(log.u[:, 0], [SLOW[t + 0.06 / 4 >= SLOW][-1] for t in GRID[:-1]])


def write(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.15g", ",", header=header, comments="")
    return path


@pytest.fixture
def ulog(tmp_path):
    def message(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    parts = [b"ULog\x01\x12\x35\x01" + struct.pack("<Q", 0)]
    parts += [message("F", b"state:uint64_t timestamp;double[2] x;")]
    parts += [message("F", b"drive:uint64_t timestamp;double force;")]
    parts += [message("A", b"\0\0\0state"), message("A", b"\0\1\0drive")]
    parts += [
        message("D", struct.pack("<HQ2d", 0, round(1e6 * t), np.sin(t), np.cos(t))) for t in FAST
    ]
    parts += [message("D", struct.pack("<HQd", 1, round(1e6 * t), t)) for t in SLOW]
    (path := tmp_path / "flight.ulg").write_bytes(b"".join(parts))
    return path, {"p": "state.x[0]", "v": lambda c: c["state.x[1]"], "u": "drive.force"}


def test_a_ulog(ulog):
    path, columns = ulog
    check(dm.read_log(path, CART, columns=columns, resample=True))
    for change, message in [
        ({"u": "driver.force"}, "no topic.*'drive'"),
        ({"u": "drive.f"}, "'force'"),
    ]:
        with pytest.raises(ValueError, match=f"flight.ulg.*{message}"):
            dm.read_log(path, CART, columns=columns | change, resample=True)
    with pytest.raises(ValueError, match="resample=True"):
        dm.read_log(path, CART, columns=columns)


@pytest.mark.parametrize("kept", [10, 60, -5, -20])
def test_a_truncated_ulog(ulog, kept):
    path, columns = ulog
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match=r"flight\.ulg.*truncated"):
        dm.read_log(path, CART, columns=columns, resample=True)
    if kept < 0:
        assert len(dm.read_log(path, CART, columns=columns, resample=True, window=(1, 2)).u) == 10


def test_a_missing_extra_names_the_command(ulog, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyulog", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[logs\]"'):
        dm.read_log(ulog[0], CART, columns=ulog[1], resample=True)


@pytest.mark.parametrize("kind", ["ros1", "SQLITE3", "MCAP"])
def test_a_bag(tmp_path, kind):
    store = get_typestore(Stores.ROS1_NOETIC if kind == "ros1" else Stores.LATEST)
    path, vector = tmp_path / ("run.bag" if kind == "ros1" else "run"), "geometry_msgs/msg/Vector3"
    if kind == "ros1":
        writer, serialize = rosbag1.Writer(path), store.serialize_ros1
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[kind])
        serialize = store.serialize_cdr
    with writer:
        for topic, times in (("/state", FAST), ("/drive", SLOW)):
            connection = writer.add_connection(topic, vector, typestore=store)
            for t in times:
                data = serialize(store.types[vector](np.sin(t), np.cos(t), t), vector)
                writer.write(connection, 17 * 10**17 + round(1e9 * t), data)
    columns = {"p": "/state.x", "v": "state.y", "u": "/drive.z"}
    check(dm.read_log(path, CART, columns=columns, resample=True))
    with pytest.raises(ValueError, match="no number 'zz'; the nearest to 'zz' are \\['z'"):
        dm.read_log(path, CART, columns=columns | {"u": "/drive.zz"}, resample=True)
    file = path if kind == "ros1" else next(p for p in path.iterdir() if p.suffix != ".yaml")
    check(dm.read_log(file, CART, columns=columns, resample=True))
    file.write_bytes(file.read_bytes()[:6000])
    with pytest.raises(ValueError, match=r"run.*truncated"):
        dm.read_log(path, CART, columns=columns, resample=True)


def test_files_at_different_rates_and_a_sparse_file(tmp_path):
    stamps = [(1e6 * times).round() for times in (FAST, SLOW)]
    first = write(
        tmp_path / "log_state_0.csv", "timestamp,x,v", stamps[0], np.sin(FAST), np.cos(FAST)
    )
    second = write(tmp_path / "log_drive_0.csv", "timestamp,x", stamps[1], SLOW)
    check(
        dm.read_log([first, second], CART, columns={"p": "state.x", "u": "drive.x"}, resample=True)
    )
    with pytest.raises(ValueError, match="'x' is in each"):
        dm.read_log([first, second], CART, columns={"p": "x", "u": "drive.x"}, resample=True)
    rows = sorted([(t, f"{np.sin(t)},{np.cos(t)},") for t in FAST] + [(t, f",,{t}") for t in SLOW])
    first.write_text("__time,p,v,u\n" + "".join(f"{1.7e9 + t:.6f},{rest}\n" for t, rest in rows))
    check(dm.read_log(first, CART, resample=True))


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("%time,p,v,u", lambda t: 17 * 10**17 + round(1e9 * t)),
        ("time_ms,p,v,u", lambda t: 1e3 * t),
        ("Timestamp,p,v,u", lambda t: round(1e3 * t) + 700),
        ("timestamp,p,v,u", lambda t: round(1e6 * t) + 700),
        ("Time (µs),p,v,u", lambda t: 1e6 * t),
        ("Time,p,v,u", lambda t: f"{t:g} sec"),
        ("time,p,v,u\n[ms],[m],[m/s],1/s", lambda t: 1e3 * t),
    ],
)
def test_each_clock_is_read_and_checked(tmp_path, header, stamp):
    rows = "".join(f"{stamp(0.02 * k)},{k},0,0\n" for k in range(21))
    (path := tmp_path / "log.csv").write_text(f"{header}\n{rows}", encoding="utf-8")
    assert len(dm.read_log(path, CART, 0.02).x) == 21
    np.testing.assert_allclose(
        dm.read_log(path, CART, resample=True).x[:, 0], range(0, 21, 5), atol=1e-4
    )
    with pytest.raises(ValueError, match="control period"):
        dm.read_log(path, CART)


@pytest.mark.parametrize("jitter", [1e-6, 0.01])
def test_resampling_keeps_each_control_of_a_clock_that_jitters(tmp_path, jitter):
    rows = np.arange(201)
    t = 0.1 * rows + np.random.default_rng(0).uniform(-jitter, jitter, 201)
    log = dm.read_log(write(tmp_path / "a.csv", "time,p,v,u", t, t, t, rows), CART, resample=True)
    assert len(log.u) >= 199 and log.u[:, 0].tolist() == rows[: len(log.u)].tolist()


@pytest.mark.filterwarnings("ignore:.*logged only every")
def test_headings_and_quaternions_cross_their_wrap(tmp_path):
    model = dm.Model.discrete(lambda x, u: x, 6, 1, 0.01)
    t = np.arange(0, 3, 0.093)
    heading, sign = (3 * t + np.pi) % (2 * np.pi) - np.pi, (-1) ** (np.arange(len(t)) // 3)
    q = sign * np.array([np.cos(t / 2), 0 * t, 0 * t, np.sin(t / 2)])
    path = write(
        tmp_path / "a.csv", "t,x0,yaw,x2,x3,x4,x5,u0", t, heading, np.degrees(heading), *q, t
    )
    x, _ = dm.read_log(path, model, columns={"x1": lambda c: np.radians(c["yaw"])}, resample=True)
    times = 0.01 * np.arange(len(x))
    np.testing.assert_allclose(np.cos(x[:, :2] - 3 * times[:, None]), 1)
    np.testing.assert_allclose(
        np.abs(x[:, 2] * np.cos(times / 2) + x[:, 5] * np.sin(times / 2)), 1, 1e-3
    )


@pytest.mark.filterwarnings("ignore:.*logged only every")
def test_a_heading_from_two_parts_of_a_quaternion_crosses_their_flip(tmp_path):
    t = np.arange(0, 9, 0.033)
    half = ((1.5 * t + np.pi) % (2 * np.pi) - np.pi) / 2
    path = write(tmp_path / "a.csv", "t,v,q.z,q.w,u", t, t, np.sin(half), np.cos(half), t)
    columns = {"p": lambda log: 2 * np.arctan2(log["q.z"], log["q.w"])}
    x, _ = dm.read_log(path, CART, 0.01, columns, resample=True)
    np.testing.assert_allclose(np.cos(x[:, 0] - 1.5 * x[:, 1]), 1, 1e-9)


def test_gaps_overlaps_and_clocks_that_run_backwards(tmp_path):
    t = np.append(FAST[FAST < 1], FAST[FAST > 2])
    path = write(tmp_path / "gap.csv", "t,p,v,u", t, t, t, t)
    with pytest.raises(ValueError, match=r"gap\.csv: the column 'p' has a gap of 1.* at 0\.98"):
        dm.read_log(path, CART, resample=True)
    assert dm.read_log(path, CART, resample=True, window=(2.1, 2.5)).x[0, 0] == pytest.approx(2.113)
    files = [write(tmp_path / "a.csv", "t,p,v", *[FAST] * 3), write(path, "t,u", SLOW + 9, SLOW)]
    with pytest.raises(ValueError, match="don't overlap"):
        dm.read_log(files, CART, resample=True)
    with pytest.raises(ValueError, match=r"line 4: the clock of 'p' runs backwards"):
        dm.read_log(write(path, "t,p,v,u", *[[0, 1, 0.5, 2]] * 4), CART, resample=True)


def test_replay_warns_of_controls_in_other_units(mpc, task):
    run = dm.rollout(mpc, task)
    with pytest.warns(RuntimeWarning, match="not this controller's.*turn"):
        dm.replay(mpc, task, run.x, run.u * [1, 57.3])


def test_a_step_is_no_wrap_and_a_function_may_read_the_clock(tmp_path):
    t = np.arange(0, 3, 0.15)
    path = write(tmp_path / "a.csv", "time,p,u", t, np.where(t < 1, 0, 5.0), t)
    columns = {"v": lambda log: log["time"] + 0 * log["a.p"]}
    x, _ = dm.read_log(path, CART, columns=columns, resample=True)
    np.testing.assert_allclose(x[10], [10 / 3, 1])
