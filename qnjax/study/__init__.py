"""The experiment of Moghrabi (2024), for any methods. As a command: `python -m qnjax.study`."""

from qnjax.study._report import report
from qnjax.study._run import run

__all__ = ["report", "run"]
