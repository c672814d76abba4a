"""Measurements of qnjax beside its peers. Not part of the installed package."""

from pathlib import Path

RESULTS = Path(__file__).parent / "results"
