"""`least_squares` and `root`: solvers that see the residuals, and not only their sum."""
