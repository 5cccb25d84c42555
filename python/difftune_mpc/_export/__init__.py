"""A tuned controller in the forms that other tools take."""

from .acados import acados_weights
from .c_export import export_c

__all__ = ["acados_weights", "export_c"]
