"""Updates of the inverse Hessian model H, each of which makes H v = u for a secant pair."""

from qnjax.hessian._updates import BFGS, DFP, SR1, Broyden, Caliciotti, SSBroyden

__all__ = ["BFGS", "DFP", "SR1", "Broyden", "Caliciotti", "SSBroyden"]
