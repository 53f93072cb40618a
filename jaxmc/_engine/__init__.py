"""The one loop behind every estimator. `solve.py` is the way in."""
