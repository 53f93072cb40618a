"""A search by ascents, and transport maps for mass that the tuner's normal laws fit badly.

It runs on NumPy, outside a trace, since its steps and its components vary in number. Start with
`search.py`.
"""
