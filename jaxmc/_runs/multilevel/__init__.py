"""Multilevel Monte Carlo (Giles, 2008 and 2015)."""
