import pytest

from tests.random_problems import outcomes


@pytest.mark.thorough
def test_random_combinations_are_never_wrong_and_mostly_right():
    found = [outcome for seed in range(6) for outcome in outcomes(seed, 4)]
    assert set(found) <= {"right", "flagged", "refused"}
    assert found.count("right") > len(found) / 2
