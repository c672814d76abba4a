"""Box bounds: reading them, and the projected quasi-Newton step."""
