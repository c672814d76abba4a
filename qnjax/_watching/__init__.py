"""Watching a run: callbacks, the progress bar, histories and their plots."""
