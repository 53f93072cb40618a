"""`auto` and `tail_probability`, which choose and tune their own method."""
