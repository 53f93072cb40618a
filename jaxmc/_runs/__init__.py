"""Loops on the host: `converge` with its checkpoints, and `compare`."""
