import difftune_mpc as dm
import numpy as np
import pytest

NAMES = ["t", "px", "py", "heading", "speed", "turn"]


@pytest.fixture(scope="module")
def run(mpc, task, loss):
    return dm.rollout(mpc, task, loss)


@pytest.fixture(scope="module")
def clean(run):
    table = np.column_stack([run.t, run.x, np.vstack([run.u, [0, 0]])])
    return "\n".join(",".join(map(str, row)) for row in [NAMES, *table.tolist()]) + "\n"


def by_line(text, change):
    return "".join(change(k, line) + "\n" for k, line in enumerate(text.splitlines()))


def jittered(k, line):
    stamp, rest = line.split(",", 1)
    return f"{1.7e9 + float(stamp) + 0.011 * (-1) ** k},{rest}" if k else line


def in_milliseconds(k, line):
    stamp, rest = line.split(",", 1)
    return f"{1000 * float(stamp) if k else 'Time (ms)'},{rest}"


SAVED_AS = {
    "clean": lambda s: s,
    "semicolons and decimal commas": lambda s: s.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda s: by_line(
        s, lambda k, l: ",".join(f'"{c.replace(".", ",")}"' for c in l.split(","))
    ),
    "tabs": lambda s: s.replace(",", "\t"),
    "pipes": lambda s: s.replace(",", " | "),
    "NumPy's savetxt": lambda s: "# " + s.replace(",", "  "),
    "BOM": lambda s: s.encode("utf-8-sig"),
    "UTF-16": lambda s: s.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a BOM": lambda s: s.encode("utf-16-be"),
    "Windows": lambda s: ("Flug über\n" + s).replace("\n", "\r\n").encode("cp1252"),
    "upper case": lambda s: s.upper(),
    "blank rows": lambda s: s.replace("\n", "\n\n,,,\n"),
    "a title": lambda s: "sep=,\nFlight 3; px, py\n\n" + s,
    "extra and reordered columns": lambda s: by_line(
        s, lambda k, l: ",".join(['"a, b"', *l.split(",")[::-1], ""])
    ),
    "units": lambda s: s.replace("px", "px [m]").replace("turn", "Turn (rad/s)"),
    "jitter": lambda s: by_line(s, jittered),
    "milliseconds": lambda s: by_line(s, in_milliseconds),
    "no time": lambda s: by_line(s, lambda k, l: l.split(",", 1)[1]),
    "no last control": lambda s: s.removesuffix("0.0,0.0\n") + ",",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_each_form_gives_the_clean_result(mpc, task, loss, run, clean, tmp_path, form):
    data = SAVED_AS[form](clean)
    (tmp_path / "log.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    x, u = dm.read_log(tmp_path / "log.csv", mpc.model)
    np.testing.assert_array_equal(x, run.x)
    np.testing.assert_array_equal(u, run.u)
    np.testing.assert_array_equal(dm.replay(mpc, task, x, u, loss).gradient, run.gradient)


def line_5(change):
    return lambda s: by_line(s, lambda k, l: change(l) if k == 4 else l)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda s: s.replace("heading", "yaw"), r"line 1: the columns \['heading'\] are missing"),
        (lambda s: s.replace("t,", "px,", 1), "line 1: 'px' does not name one column"),
        (lambda s: "", "no header"),
        (lambda s: s.split("\n")[0], "at least two rows"),
        (lambda s: s.replace(".", ","), "line 2: there are 12 fields"),
        (line_5(lambda l: l.rsplit(",", 1)[0]), "line 5: there are 5 fields"),
        (line_5(lambda l: l.rsplit(",", 1)[0] + ",nan"), "line 5: the column 'turn'.*'nan'"),
        (line_5(lambda l: l.rsplit(",", 1)[0] + ","), "line 5: the column 'turn'.*''"),
        (line_5(lambda l: l.rsplit(",", 1)[0] + ',"1,234"'), "line 5: .*mixes decimal"),
        (line_5(lambda l: "#N/A," + l.split(",", 1)[1]), "line 5: the column 't'.*#N/A"),
        (line_5(lambda l: ""), "line 6: the time moves by 0.1 s"),
        (line_5(lambda l: f"{l}\n{l}"), "line 6: the time moves by 0 s"),
    ],
)
def test_a_spoiled_log_names_the_line_and_the_cause(mpc, clean, tmp_path, spoil, message):
    (tmp_path / "log.csv").write_text(spoil(clean))
    with pytest.raises(ValueError, match=message):
        dm.read_log(tmp_path / "log.csv", mpc.model)


def test_other_names_and_periods(mpc, run, clean, tmp_path):
    (path := tmp_path / "log.csv").write_text(
        clean.replace("heading", "yaw").replace("t,", "clock,", 1)
    )
    columns = {"heading": "yaw", "time": "clock"}
    np.testing.assert_array_equal(dm.read_log(path, mpc.model, columns=columns).x, run.x)
    with pytest.raises(ValueError, match="pass dt"):
        dm.read_log(path, mpc.model, 0.04, columns)
