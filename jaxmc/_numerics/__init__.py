"""Special functions, mergeable moments, regression and importance weights."""
