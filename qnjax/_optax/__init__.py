"""The descent as optax transformations."""
