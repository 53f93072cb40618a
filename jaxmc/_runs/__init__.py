"""Work on the host: comparisons, long runs and files."""
