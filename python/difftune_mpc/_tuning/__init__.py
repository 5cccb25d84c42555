"""Tuning: the optimizers, the loop around them, and its results."""
