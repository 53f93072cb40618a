"""A tail probability from few evaluations: learn the score, and then correct what was learnt.

All but `run.py` is plain NumPy in float64, and never sees the score itself.
"""
