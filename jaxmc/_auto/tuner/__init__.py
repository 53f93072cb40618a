"""The tuner of `auto`. It asks for points and is given values, so it never sees `f` itself.

It is written once, against `xp`: NumPy in an eager call, and `jax.numpy` under a trace. Start with
`stages.py`.
"""
