"""States and results outside the process that made them."""
