"""The public estimators, one in each file."""
