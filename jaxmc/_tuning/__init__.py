"""Gradient descent on the variance of an estimator."""
