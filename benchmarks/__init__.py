"""Measurements of qnjax beside its peers. Not part of the installed package."""
