import numpy as np
import pytest
from difftune_mpc.trajectories import circle, lissajous, minimum_snap, sampled
from independent import assert_close
from numpy.polynomial import Polynomial

WAYPOINTS = np.array([[0, 0, 0], [1, 0, 1], [1, 2, 0], [0, 1, 3.0]])
TIMES = np.array([0, 1, 2.5, 4])


@pytest.mark.parametrize(
    "path",
    [
        lissajous(2, 7),
        circle([1, 2, 0], 3, [0, 0, 1]),
        minimum_snap(WAYPOINTS),
        sampled(TIMES, WAYPOINTS),
    ],
)
def test_derivatives_match_central_differences(path):
    t = np.array([0.3, 1.7, 3.1])
    for n in range(4):
        assert_close(path(t, n + 1), (path(t + 1e-6, n) - path(t - 1e-6, n)) / 2e-6, 1e-6, floor=1)


def test_the_papers_curves():
    assert_close(lissajous(3, 8)(1.0), 3 * np.sin(np.pi * np.array([2, 4, 1]) / 8), 1e-14)
    assert_close(circle(2, 8)([0, 2]), [[2, 0, 0], [0, 2, 2]], 1e-14)


def test_minimum_snap_passes_the_waypoints_from_rest_to_rest():
    path = minimum_snap(WAYPOINTS, speed=2)
    times = np.cumsum([0, *np.linalg.norm(np.diff(WAYPOINTS, axis=0), axis=1)]) / 2
    assert path.duration == pytest.approx(times[-1])
    assert_close(path([*times, 99]), WAYPOINTS[[0, 1, 2, 3, 3]], 1e-12)
    for n in (1, 2, 3):
        assert_close(path([0, path.duration, 99], n), np.zeros((3, 3)), 1e-9, floor=1)


def test_no_allowed_change_lowers_the_snap():
    t = np.linspace(0, 4, 40_001)
    snap = minimum_snap(WAYPOINTS, times=TIMES)(t, 4)
    for power in range(4):
        change = Polynomial.fromroots([0] * (4 + power) + [1, 2.5] + [4] * 4).deriv(4)(t)
        assert np.abs(change @ snap).max() < 1e-3 * np.linalg.norm(change) * np.linalg.norm(snap)
