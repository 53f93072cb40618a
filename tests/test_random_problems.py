import pytest

from tests.random_problems import outcomes


@pytest.mark.thorough
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(1, 8))]
)
def test_a_random_combination_is_right_or_flagged(seed):
    assert set(outcomes(seed, 4)) <= {"right", "flagged", "refused"}
