"""Plots of tuning results and runs. Each draws on `ax`, or on a new figure, and returns the axes.

Where a plot takes several results or runs, pass a dict from labels to them.
"""

from ._closed_loop import controls, polytope, trajectory
from ._tuning import learning_curve, weights

__all__ = ["controls", "learning_curve", "polytope", "trajectory", "weights"]
