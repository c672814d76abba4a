"""A search for the best minimum from many starts."""
