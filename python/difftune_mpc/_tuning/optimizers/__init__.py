"""A file for each optimizer, and the trust region's geometry."""

from .gradient_descent import GradientDescent
from .policy_search import PolicySearch
from .trust_region import TrustRegion

__all__ = ["GradientDescent", "PolicySearch", "TrustRegion"]
