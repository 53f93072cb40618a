"""Nested samplers on a budget of calls. Each gives a log evidence and the calls that it made."""

import numpy as np
from evidence_problems import Evidence

# Half of nautilus's default, so that its exploration ends well within the budget.
NAUTILUS_LIVE_POINTS = 1000
NAUTILUS_SECONDS = 420
PILOT_LIVE_POINTS = 100


def nautilus(problem: Evidence, n: int, seed: int) -> tuple[float, int]:
    """It samples on until the budget or the time is spent."""
    from nautilus import Sampler

    sampler = Sampler(
        problem.from_cube,
        lambda x: problem.log_likelihood(np, x),
        n_dim=problem.dimension,
        n_live=NAUTILUS_LIVE_POINTS,
        n_batch=1000,
        vectorized=True,
        seed=seed,
    )
    sampler.run(n_eff=np.inf, n_like_max=n, discard_exploration=True, timeout=NAUTILUS_SECONDS)
    return sampler.log_z, sampler.n_like


def dynesty(problem: Evidence, n: int, seed: int) -> tuple[float, int]:
    """A pilot, whose calls are free, finds how many live points the budget affords."""
    from dynesty import NestedSampler

    def run(live_points: int) -> tuple[float, int]:
        sampler = NestedSampler(
            lambda x: float(problem.log_likelihood(np, x)),
            problem.from_cube,
            problem.dimension,
            nlive=live_points,
            rstate=np.random.default_rng(seed),
        )
        sampler.run_nested(maxcall=2 * n, print_progress=False)
        return sampler.results.logz[-1], sampler.ncall

    affordable = int(PILOT_LIVE_POINTS * n / run(PILOT_LIVE_POINTS)[1])
    return run(int(np.clip(affordable, 2 * problem.dimension + 1, 5000)))


PEERS = {"nautilus": nautilus, "dynesty": dynesty}
