"""The base classes of distributions."""
