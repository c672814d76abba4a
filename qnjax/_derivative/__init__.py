"""Derivatives of a solution, by the implicit function theorem. They know no method."""
