"""Sobol indices: the shares of the inputs in the variance of a function."""
