"""Where x may lie: everywhere, or in a box. Both regions have the same methods."""
