"""The error of the samplers whose quantile is a fitted polynomial, against SciPy's.

    python benchmarks/quantiles.py

Points run from 2^-64 in each tail to the median. An error in probability is that of the tail beyond
the draw, which is what a test of fit could see. The rounding of the draw itself is part of it.
Each figure is the worse of two fits: that of an eager call, on NumPy, and that under a trace.
"""

import jax
import numpy as np
from scipy import stats
from timing import describe_machine

import jaxmc as mc
from jaxmc._distributions.base.host_fits import fits_on_host, using_fits

TAILS = np.concatenate([np.geomspace(2.0**-64, 0.01, 500), np.linspace(0.011, 0.499, 500)])
CASES = {
    "Gamma, 0.3 to 1,000": (mc.Gamma, stats.gamma, [[0.3, 1, 2, 10, 1000]]),
    "StudentT, 1 to 1,000": (mc.StudentT, stats.t, [[1, 2.5, 5, 30, 1000]]),
    "Beta, 0.5 to 300": (mc.Beta, stats.beta, [[0.5, 1, 2, 30, 300], [2, 8, 5, 3, 300]]),
    "F, 1 to 100": (mc.F, stats.f, [[1, 3, 10, 100], [5, 7, 4, 100]]),
}


@jax.jit
def sample(dist, fits, points):
    with using_fits(dist, fits):
        return dist._sampler(10**6)(points)


def errors(family, twin, parameters, dtype) -> tuple[float, float]:
    parameters, points = np.array(parameters, dtype), np.array([TAILS, -TAILS], dtype)
    dist, block = family(*parameters), np.stack([points] * parameters.shape[1])
    draws = [sample(dist, fits, block) for fits in (fits_on_host(dist), ())]
    lower, upper = np.asarray(draws, float).transpose(2, 0, 3, 1)
    theirs, tails = twin(*parameters.astype(float)), points[0, :, None].astype(float)
    gaps = abs(np.array([theirs.cdf(lower), theirs.sf(upper)]) - tails)
    return gaps.max(), (gaps / tails)[:, :, TAILS > 1e-9].max()


if __name__ == "__main__":
    print(f"{describe_machine()}\n")
    print("| Family | float32 | As a share of the tail | float64 | As a share of the tail |")
    print("|---" * 5 + "|")
    for name, case in CASES.items():
        cells = []
        for dtype in (np.float32, np.float64):
            with jax.enable_x64(dtype is np.float64):
                cells += [f"{error:.0e}" for error in errors(*case, dtype)]
        print(f"| {name} | {' | '.join(cells)} |")
