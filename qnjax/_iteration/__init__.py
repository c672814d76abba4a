"""The descent: step until nothing more is gained. It knows nothing of the verdict."""
