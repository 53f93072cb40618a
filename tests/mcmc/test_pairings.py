import pytest

from tests.checks import assert_estimates
from tests.mcmc import pairings


@pytest.mark.thorough
def test_two_metropolis_blocks(key, dtype):
    kernel = pairings.blocks("left out", "left out")
    assert_estimates(pairings.estimate(key, kernel, 1e5), pairings.EXACT)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "kernel",
    [
        pairings.blocks("Langevin", "own move"),
        pairings.blocks("independent", "by key"),
        pairings.InTurn("Gibbs", "Boltzmann"),
    ],
)
def test_other_pairings(key, kernel):
    assert_estimates(pairings.estimate(key, kernel, 2e4), pairings.EXACT)
