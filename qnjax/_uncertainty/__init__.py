"""Error bars from the curvature at a solution, and intervals from its profiles."""
