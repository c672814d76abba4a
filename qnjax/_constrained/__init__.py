"""`minimize` with general constraints. docs/architecture.md describes the method."""
