"""Marks that several test files use."""

import pytest

# For a test that takes long to compile, and whose point is not the dtype.
only_float32 = pytest.mark.parametrize("dtype", ["float32"], indirect=True)
