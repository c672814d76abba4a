"""What the solver computes on: vectors, their layout, and the traced objective."""
