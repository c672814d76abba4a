"""The ways in: they check input, run the iteration and wrap its results."""
