"""Linear algebra on matrices that are tall, or known only by their products."""
