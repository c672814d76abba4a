"""What a solver computes on: vectors, and their layout in the user's pytree."""
