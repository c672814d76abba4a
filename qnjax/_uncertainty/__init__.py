"""Error bars from the curvature at a solution."""

from qnjax._uncertainty.api import uncertainty
from qnjax._uncertainty.result import Uncertainty

__all__ = ["Uncertainty", "uncertainty"]
