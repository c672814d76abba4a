"""The user's function: traced, differentiated, and compiled in every mode."""
