"""The plots hold the data that they claim to."""

import difftune_mpc as dm
import matplotlib.pyplot as plt
import numpy as np
import pytest


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def test_learning_curves_and_weights(mpc, task, loss):
    ours, baseline = (
        dm.tune(mpc, task, loss, 3, o, progress=False) for o in (None, dm.PolicySearch())
    )
    ax = dm.plots.learning_curve({"ours": ours, "baseline": baseline})
    assert list(ax.lines[0].get_ydata()) == [episode.rmse for episode in ours.history]
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.min() == min(min(episode.sample_rmse) for episode in baseline.history)
    (line,) = dm.plots.weights(ours, ["R[turn]"]).lines
    assert list(line.get_ydata()) == [episode.theta[4] for episode in ours.history]
    assert len(ours.plot().axes) == 4


def test_trajectories_and_bounds(mpc, task, loss):
    run = dm.rollout(mpc, task, loss)
    np.testing.assert_array_equal(dm.plots.trajectory(run).lines[0].get_xydata(), run.x[:, :2])
    np.testing.assert_array_equal(
        dm.plots.trajectory(run, [0, 1, 2]).lines[1].get_data_3d(), run.x_ref.T
    )
    speed, _ = dm.plots.controls(run)
    assert [line.get_ydata()[0] for line in speed.lines[1:]] == pytest.approx([-0.6, 0.6])


def test_the_polytope_has_the_constraints_corners():
    (patch,) = dm.plots.polytope(dm.rollout(*dm.scenarios.load("unicycle_1")[:3])).patches
    corners = {tuple(corner) for corner in (patch.get_xy() / np.pi).round(9)}
    assert corners == {(0.2, 0), (-0.2, 0), (0, 0.8), (0, -0.8)}
