"""All steering of XLA. It changes how fast a program runs, and its results only by rounding."""
