"""A cheap surrogate of a smooth `f`, for a control variate. It is fitted on NumPy, outside traces.

How much it evaluates depends on what it finds, and a trace could not allow that.
"""
