"""Line searches. They see only the scalar function φ(α) = f(x + α d) and its slope."""

from qnjax.linesearch._conditions import Wolfe, YuanWeiLu

__all__ = ["Wolfe", "YuanWeiLu"]
