"""Estimates and their flags: building, printing and merging them."""
