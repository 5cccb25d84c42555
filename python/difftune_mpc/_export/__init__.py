"""A tuned controller in the forms that other tools take."""

from .acados import acados_weights

__all__ = ["acados_weights"]
