"""Is this point a minimiser, and how well determined? If not, a way on. Knows no method."""
