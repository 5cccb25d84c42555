"""Logs as people keep them: bare columns, workbooks, MATLAB files, bags with several senders."""

import gzip

import difftune_mpc as dm
import numpy as np
import openpyxl
import pytest
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore
from scipy.io import savemat

CART = dm.systems.double_integrator(0.1)
T = np.arange(30) / 10
TABLE = np.column_stack([T, np.sin(T), np.cos(T), T / 2]).round(6)
PLACES = {"time": 0, "p": 1, "v": 2, "u": -1}


def check(log):
    np.testing.assert_allclose(log.x, TABLE[:, 1:3], atol=1e-6)
    np.testing.assert_allclose(log.u, TABLE[:-1, 3:], atol=1e-6)


@pytest.mark.parametrize("above", ["", "# rig 2\n", "t_s{0}a{0}b{0}c\n"])
@pytest.mark.parametrize("marks", [",.", ";,", " .", " ,", "\t."])
def test_columns_by_index(tmp_path, above, marks):
    rows = [marks[0].join(f"{v:f}".replace(".", marks[1]) for v in row) for row in TABLE]
    (path := tmp_path / "log.csv").write_text(above.format(marks[0]) + "\n".join(rows))
    check(dm.read_log(path, CART, columns=PLACES))
    check(dm.read_log(path, CART, columns={"p": 1, "v": lambda log: log[2], "u": 3}))
    with pytest.raises(ValueError, match="column 7"):
        dm.read_log(path, CART, columns=PLACES | {"u": 7})


def test_a_workbook_is_read_and_its_formulas_are_not_run(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Notes"])
    for title in ("first", "second"):
        sheet = book.create_sheet(title)
        for row in [["Time (s)", "p", "v", "u"], *TABLE.tolist()]:
            sheet.append(row)
        book.save(path)
        if title == "first":
            check(dm.read_log(path, CART))
    with pytest.raises(ValueError, match="all have the columns"):
        dm.read_log(path, CART)
    check(dm.read_log(path, CART, columns={"p": "second.p"}))
    sheet["B5"] = "=1+1"
    book.save(path)
    with pytest.raises(ValueError, match=r"line 5.*'p'"):
        dm.read_log(path, CART, columns={"p": "second.p"})


def test_matlab_files(tmp_path):
    savemat(
        path := tmp_path / "log.mat", {"t": T, "p": TABLE[:, 1], "v": TABLE[:, 2], "u": T[:-1] / 2}
    )
    check(dm.read_log(path, CART))
    savemat(path, {"run": {"time": T, "x": TABLE[:, 1:3].T, "u": T / 2}})
    check(dm.read_log(path, CART, columns={"p": "run.x[0]", "v": "run.x[1]", "u": "run.u"}))
    early = {"time": T - 1, "signals": {"values": (T - 1) / 2}}
    savemat(path, {"t": T[:20], "x": TABLE[:20, 1:3], "s": early})
    columns = {"p": "x[0]", "v": "x[1]", "u": "s.signals.values"}
    np.testing.assert_allclose(
        dm.read_log(path, CART, columns=columns, resample=True).u[:, 0], T[:19] / 2, atol=1e-9
    )
    savemat(path, {"data": TABLE})
    check(dm.read_log(path, CART, columns=PLACES))
    # This makes SciPy's reader crash.
    path.write_bytes(path.read_bytes()[:176] + b"\0" + path.read_bytes()[177:])
    with pytest.raises(ValueError, match="damaged"):
        dm.read_log(path, CART, columns=PLACES)


@pytest.mark.parametrize(
    ("name", "data", "words"),
    [
        ("log.csv.gz", gzip.compress(b"p,v,u"), "compressed"),
        ("log.dat", bytes(range(256)) * 9, "unknown kind"),
        ("log.xlsx", b"p,v,u", "no Excel workbook"),
        ("log.mat", b"p,v,u" * 99, "no MATLAB file"),
        ("log.csv", b"1,2,3\n4,5,6\n", "no header"),
    ],
)
def test_a_file_is_called_what_it_is(tmp_path, name, data, words):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(ValueError, match=words):
        dm.read_log(tmp_path / name, CART)


@pytest.mark.parametrize("resample", [False, True])
def test_a_missing_reading_is_nan(tmp_path, resample):
    table = TABLE.copy()
    table[10:15, 1] = np.nan
    np.savetxt(path := tmp_path / "log.csv", table[:, [0, 1, 3]], header="t p u")
    y, _ = dm.read_log(path, CART, measured=["p"], resample=resample)
    np.testing.assert_allclose(y, table[:, 1:2], atol=1e-9)


def test_commands_are_held_and_a_thinned_control_warns(tmp_path):
    paths = [tmp_path / "state.csv", tmp_path / "keys.csv"]
    np.savetxt(paths[0], TABLE[:, :3], header="t p v")
    np.savetxt(paths[1], [[0, 1], [0.03, 1], [0.06, 1], [1.5, 0]], header="t u")
    assert dm.read_log(paths, CART, resample=True).u[:, 0].tolist() == [1] * 15 + [0] * 14
    np.savetxt(paths[1], TABLE[:4, [0, 3]], header="t u")
    assert dm.read_log(paths, CART, resample=True).u[3:, 0].tolist() == [0.15] * 26
    np.savetxt(paths[1], TABLE[:, [0, 3]], header="t u")
    with pytest.warns(RuntimeWarning, match=r"only every 0\.1 s"):
        dm.read_log(paths, CART, 0.01, resample=True)


class Messages:
    def __init__(self, ros):
        self.ros, self.store = ros, get_typestore(Stores.ROS1_NOETIC if ros == 1 else Stores.LATEST)

    def new(self, kind, *fields):
        return self.store.types[kind.replace("/", "/msg/")](*fields)

    def header(self, t):
        stamp = self.new("builtin_interfaces/Time", *divmod(round(1e9 * t), 10**9))
        return self.new("std_msgs/Header", *[0] * (self.ros == 1), stamp, "map")

    def joints(self, t, names, *rows):
        return self.new("sensor_msgs/JointState", self.header(t), names, *map(np.array, rows))

    def write(self, path, messages):
        """Each is a topic, the recorder's time and a message."""
        store, topics = self.store, {}
        pack = store.serialize_ros1 if self.ros == 1 else store.serialize_cdr
        with rosbag1.Writer(path) if self.ros == 1 else rosbag2.Writer(path, version=9) as bag:
            for topic, t, message in messages:
                kind = message.__msgtype__
                if topic not in topics:
                    topics[topic] = bag.add_connection(topic, kind, typestore=store)
                bag.write(topics[topic], round(1e9 * t), pack(message, kind))
        return path


def test_joints_by_name_from_a_split_bag_with_two_senders(tmp_path):
    ros, messages = Messages(1), []
    for k, (t, *row) in enumerate(TABLE):
        order = slice(None, None, (-1) ** k)
        arm = ros.joints(9 + t, ["elbow", "wrist"][order], *([v, 7.0][order] for v in row))
        finger = ros.joints(9.05 + t, ["finger"], [5.0], [5.0], [5.0])
        messages += [("/js", 9 + t, arm), ("/js", 9.05 + t, finger)]
    paths = [ros.write(tmp_path / f"run_{i}.bag", messages[30 * i :][:30]) for i in (1, 0)]
    fields = {"p": "position", "v": "velocity", "u": "effort"}

    def read(path, entry):
        return dm.read_log(path, CART, columns={n: f"/js.{f}[{entry}]" for n, f in fields.items()})

    check(read(paths, "elbow"))
    check(read(tmp_path, "elbow"))
    with pytest.raises(ValueError, match="by turns elbow and finger"):
        read(paths, 0)
    with pytest.raises(ValueError, match=r"named \['elbow', 'finger', 'wrist'\]"):
        read(paths, "knee")


def test_frames_by_name_with_their_own_stamps(tmp_path):
    ros, rng = Messages(2), np.random.default_rng(0)

    def frame(t, child, row):
        parts = (
            ros.new("geometry_msgs/Vector3", *row),
            ros.new("geometry_msgs/Quaternion", 0, 0, 0, 1),
        )
        pose = ros.new("geometry_msgs/Transform", *parts)
        stamped = ros.new("geometry_msgs/TransformStamped", ros.header(9 + t), child, pose)
        return "/tf", 9 + t + 0.09 * rng.random(), ros.new("tf2_msgs/TFMessage", [stamped])

    messages = [
        m for t, *row in TABLE for m in (frame(t, "base_link", row), frame(t, "a", [0] * 3))
    ]
    columns = {
        n: f"/tf.transforms[base_link].transform.translation.{a}"
        for n, a in zip("pvu", "xyz", strict=True)
    }
    check(dm.read_log(ros.write(tmp_path / "run", messages), CART, columns=columns))


@pytest.mark.parametrize(
    ("pace", "stamp", "words"),
    [
        (1, lambda t: 11 + t, r"\+2 s off"),
        (2, lambda t: 0, "simulated time"),
        (1, lambda t: 9 + 2 * t, "drift"),
    ],
)
def test_clocks_that_disagree_are_reconciled_and_named(tmp_path, pace, stamp, words):
    ros, messages = Messages(2), []
    for k, (t, *row) in enumerate(TABLE):
        rows = [[v] for v in row]
        messages += [("/seen", 50 + pace * t, ros.joints((9 + t) * (k != 4), ["a"], *rows))]
        messages += [("/sent", 50 + pace * t, ros.joints(stamp(t), ["a"], *rows))]
    columns = {"p": "/seen.position[0]", "v": "/seen.velocity[-1]", "u": "/sent.effort[a]"}
    path = ros.write(tmp_path / "run", messages)
    with pytest.warns(RuntimeWarning, match=words):
        check(dm.read_log(path, CART, columns=columns, resample=True))
