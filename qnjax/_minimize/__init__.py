"""`minimize`: its input, the loop that joins the descent to the verdict, and its result."""
