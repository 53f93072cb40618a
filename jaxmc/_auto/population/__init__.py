"""A population that finds the mass where the tuner's normal laws cannot, and a proposal that bends.

It runs on NumPy, outside a trace, since its steps and its components vary in number. Start with
`search.py`.
"""
