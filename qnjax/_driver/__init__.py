"""What all solvers share: the outer loop, and its statuses, limits, histories and words."""
