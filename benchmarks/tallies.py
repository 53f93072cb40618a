"""Counting how often error bars hold, for the tables of `accuracy.py`."""

import numpy as np

PEER_FAILURES = (RuntimeError, TypeError, ValueError, ZeroDivisionError)
# The exact answers are rounded too, by up to about this share.
ROUNDING = 1e-14


class Tally:
    def __init__(self) -> None:
        self.covered: list[bool] = []
        self.flagged: list[bool] = []
        self.far_out = 0

    def add(self, estimates: list, exact: float, doubt: float) -> list[str]:
        """The shares of these that cover, and that are flagged. `doubt` is the answer's error."""
        rounding = ROUNDING * abs(exact)
        for estimate in estimates:
            lower, upper = estimate.interval(0.95)
            self.covered.append(lower - rounding <= exact <= upper + rounding)
            self.flagged.append(not estimate.ok)
            is_far = abs(estimate.value - exact) > 5 * np.hypot(estimate.stderr, doubt + rounding)
            self.far_out += bool(estimate.ok and is_far)
        return [f"{np.mean(x[-len(estimates) :]):.0%}" for x in (self.covered, self.flagged)]

    def __str__(self) -> str:
        return (
            f"Of {len(self.covered)} runs, {np.mean(self.covered):.1%} cover and "
            f"{np.mean(self.flagged):.1%} are flagged.\n"
            f"{self.far_out} are more than five standard errors out with no flag."
        )
