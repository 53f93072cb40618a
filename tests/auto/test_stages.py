"""Each stage of the tuner, on NumPy and with functions written in NumPy. Nothing compiles."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from jaxmc._auto.state import State, Task, run_stages
from jaxmc._auto.tuner import stages
from jaxmc._auto.tuner.budget import make_budget
from jaxmc._auto.tuner.candidates import CANDIDATES, PLAIN
from jaxmc._auto.tuner.constants import FEWEST_REPLICATES, FEWEST_TO_TUNE
from jaxmc._auto.tuner.gaussians import (
    defended,
    denoised,
    fit_to_failures,
    laplace_fit,
    standard_gaussian,
)
from jaxmc._auto.tuner.history import draw_from, sobol_points
from jaxmc._auto.tuner.modes import best_split
from jaxmc._auto.tuner.objective import Evaluations, Objective
from jaxmc._auto.tuner.outliers import outlier_level
from jaxmc._auto.tuner.stages import TUNER
from jaxmc._auto.tuner.warps import ModeDraws, fit_bend
from jaxmc._backend.arrays import using_numpy
from jaxmc._backend.control_flow import entry
from tests.checks import SMALLEST_P

STREAM = np.array([1, 2], np.uint32)


@pytest.fixture(autouse=True)
def on_numpy(compilations):
    with using_numpy():
        yield
    assert compilations() == 0


def mean_of(f, dimension, asked=None):
    def evaluate(z):
        (asked if asked is not None else []).append(z.shape[1])
        return Evaluations(f(z)[None], None, stats.norm.logpdf(z).sum(axis=0))

    return Objective(evaluate, dimension)


def tail_of(score, dimension, threshold, asked=None):
    def evaluate(z):
        observed = mean_of(score, dimension, asked).evaluate(z)
        return observed._replace(
            values=1.0 * (observed.values > threshold), scores=observed.values[0]
        )

    return Objective(evaluate, dimension, threshold=threshold, has_whole_values=True)


def up_to(stage, objective, n=2**16):
    budget = make_budget(n, objective.dimension, objective.is_tail)
    return run_stages(TUNER[: TUNER.index(stage) + 1], Task(objective, STREAM), State(budget))


def bump(centre, width):
    return lambda z: np.exp(-np.square((z.T - centre) / width).sum(axis=1) / 2)


@pytest.mark.parametrize("is_tail", [False, True])
@pytest.mark.parametrize("dimension", [1, 7, 60, 300, 5000])
@pytest.mark.parametrize("bisections", [None, 0, 32])
def test_a_budget_is_never_overspent(dimension, is_tail, bisections):
    for n in np.geomspace(FEWEST_TO_TUNE, 1e11, 40).astype(int).tolist():
        for others in (0, 300, n // 2) if dimension < 100 else (0,):
            budget = make_budget(n, dimension, is_tail, others, bisections=bisections)
            assert 0.85 * n < others + budget.tuning.evaluations + budget.final.draws <= n
            assert budget.final.replicates >= FEWEST_REPLICATES


def test_the_stages_ask_for_exactly_their_budget():
    for make in (mean_of, lambda f, size, asked: tail_of(f, size, 9.0, asked)):
        asked = []
        objective = make(lambda z: z.sum(axis=0), 5, asked)
        up_to(TUNER[-1], objective, 2**14)
        assert sum(asked) == make_budget(2**14, 5, objective.is_tail).tuning.evaluations


def test_exploration_finds_two_far_modes_and_their_mass():
    centres = np.array([[3.0, 0, -2], [-3, 2, 0]])
    objective = mean_of(lambda z: sum(bump(centre, 0.3)(z) for centre in centres), 3)
    state = up_to(stages.find_modes, objective)
    locs = state.modes.gaussian.loc[state.modes.is_active]
    np.testing.assert_allclose(locs[np.argsort(-locs[:, 0])], centres / 1.09, atol=0.1)
    exact = 2 * (0.09 / 1.09) ** 1.5 * np.exp(-13 / 2.18)
    np.testing.assert_allclose(np.exp(state.history.log_units()), exact, rtol=0.1)


def test_gradients_point_along_the_only_direction_that_matters():
    direction = np.array([1, -2, 0, 2]) / 3
    objective = mean_of(lambda z: np.exp(direction @ z), 4)
    gradients = up_to(stages.find_directions, objective).directions.gradients
    np.testing.assert_allclose(direction @ gradients, 1, atol=1e-3)


def test_every_candidate_has_one_form_and_plain_points_draw_from_the_target():
    state = up_to(stages.shape_candidates, mean_of(bump(1.0, 0.5), 2))
    assert tuple(state.candidates) == CANDIDATES
    shapes = [jax.tree.map(np.shape, candidate) for candidate in state.candidates.values()]
    assert all(shape == shapes[0] for shape in shapes)
    plain = state.candidates[PLAIN]
    target = entry(plain.components.gaussian, -1)
    assert not plain.mode_shares.any() and not target.loc.any() and np.all(target.scale == 1)


def test_a_trial_of_plain_points_shows_the_variance_of_crude_sampling():
    trials = up_to(stages.run_trials, mean_of(lambda z: np.exp(z[0] / 2), 2), 2**18).trials
    np.testing.assert_allclose(trials[PLAIN].variance, np.expm1(1 / 4), rtol=0.1)
    assert all(trial.proposal.shares.sum() == 1 for trial in trials.values())


@pytest.mark.parametrize(("f", "is_plain"), [(bump(2.0, 0.2), False), (lambda z: 0 * z[0], True)])
def test_the_choice_is_the_candidate_with_the_highest_gain(f, is_plain):
    state = up_to(stages.run_trials, mean_of(f, 2))
    best = max(state.choice.gains, key=state.choice.gains.get)
    assert (best == PLAIN) == is_plain and state.choice.proposal is state.trials[best].proposal


def test_an_easy_value_prefers_plain_points_beside_a_rare_one():
    def evaluate(z):
        values = np.stack([np.cos(z[0]) + 2, z.sum(axis=0) > 8])
        return Evaluations(values, None, stats.norm.logpdf(z).sum(axis=0))

    choice = up_to(stages.run_trials, Objective(evaluate, 3, outputs=2)).choice
    assert choice.name != PLAIN and choice.split.prefers_plain.tolist() == [True, False]


def test_the_design_point_of_a_plane_is_its_nearest_point():
    state = up_to(stages.find_design_point, tail_of(lambda z: 3 * z[0] + 4 * z[2], 3, 25.0))
    np.testing.assert_allclose(state.design_point, [3, 0, 4], atol=0.01)


def test_flags_for_no_mass_and_for_mass_beyond_the_last_draw():
    assert up_to(stages.set_flags, mean_of(lambda z: 0 * z[0], 2)).status == mc.Status.NOTHING_SEEN
    far = tail_of(lambda z: z[0], 2, 6.0)
    assert up_to(stages.set_flags, far).status == 0
    assert up_to(stages.set_flags, far._replace(largest_score=6.5)).status == mc.Status.OUT_OF_REACH


def test_a_gap_splits_draws_and_one_lump_stays_whole():
    z = np.random.default_rng(0).standard_normal((6, 1000))
    assert not best_split(z, 1000.0)[1]
    z[3, :300] += 8
    side, is_split = best_split(z, 1000.0)
    assert is_split and np.array_equal(np.flatnonzero(side), np.arange(300))


def test_noise_is_shrunk_and_what_stands_out_is_kept():
    changes = np.random.default_rng(0).standard_normal(100)
    changes[7] = 9
    kept = denoised(changes, 1.0)
    assert kept[7] == 9 and abs(np.delete(kept, 7)).max() < 0.3


def test_a_laplace_fit_reaches_a_peak_far_outside_its_draws():
    z = np.random.default_rng(0).standard_normal((2, 500))
    law = stats.multivariate_normal([40, -25], [[2, 1], [1, 3]])
    found, fits = laplace_fit(z, law.logpdf(z.T), standard_gaussian(2), terms=6)
    assert fits
    np.testing.assert_allclose(found.loc, law.mean, rtol=1e-3)


def test_a_bend_straightens_a_parabola():
    z = np.random.default_rng(0).standard_normal((2, 4000))
    z[1] = z[0] ** 2 - 1 + 0.1 * z[1]
    draws = ModeDraws(z, np.full(4000, 1 / 4000), np.zeros(4000), 4000.0)
    gaussian, bend = fit_bend(standard_gaussian(2), draws)
    y = defended(gaussian, True)._replace(bend=bend).straightened(z)
    assert gaussian.stretch[0] < 0.11 and stats.kstest(y[0], "norm").pvalue > SMALLEST_P


def test_a_fit_to_few_failures_drops_old_noise_and_keeps_an_old_direction():
    random, size, count = np.random.default_rng(0), 100, 50
    weights = np.full(count, 1 / count)

    def refitted(centre, old):
        z = centre[:, None] + random.standard_normal((size, count))
        return fit_to_failures(z, weights, np.float64(count), old, 1)

    centre, noise = 3 * np.eye(size)[0], 0.2 * random.standard_normal((2, size))
    noisy = standard_gaussian(size)._replace(loc=centre + noise[0], scale=np.exp(noise[1]))
    fit = refitted(centre, noisy)
    assert np.sum((fit.loc - centre) ** 2) < 0.3 and np.sum(np.log(fit.scale) ** 2) < 0.3
    # Means of 50 draws alone would miss by 2.
    dense = 0.6 * random.standard_normal(size)
    fit = refitted(dense, standard_gaussian(size)._replace(loc=dense))
    assert np.sum((fit.loc - dense) ** 2) < 0.3


def two_sided(z):
    return abs(z.sum(axis=0)) / len(z) ** 0.5


def best_of_two(z):
    return z.reshape(2, len(z) // 2, -1).sum(axis=1).max(axis=0) / (len(z) / 2) ** 0.5


def reaches(proposal, centre):
    """Whether a draw in a hundred, or more, lies past `centre`."""
    z = draw_from(proposal, sobol_points(STREAM, len(centre), 2**12))
    return np.mean(centre @ z > centre @ centre) > 0.01


HALF = np.repeat([1.0, 0], 15) / 15**0.5
FAR_REGIONS = {
    "two tails": (tail_of(two_sided, 150, 5.0), np.outer([5, -5], np.ones(150)) / 150**0.5),
    "strangle": (
        mean_of(lambda z: np.maximum(two_sided(z) - 4, 0), 50),
        np.outer([4, -4], np.ones(50)) / 50**0.5,
    ),
    "bool": (
        mean_of(lambda z: 1.0 * (two_sided(z) > 4), 10),
        np.outer([4, -4], np.ones(10)) / 10**0.5,
    ),
    "best of two": (
        mean_of(lambda z: np.maximum(best_of_two(z) - 4, 0), 30),
        4 * np.stack([HALF, HALF[::-1]]),
    ),
}


@pytest.mark.parametrize("name", FAR_REGIONS)
@pytest.mark.sweep
def test_a_second_far_region_is_found_or_flagged(name):
    objective, centres = FAR_REGIONS[name]
    budget = make_budget(2**14, objective.dimension, objective.is_tail)
    for seed in range(3):
        state = run_stages(TUNER, Task(objective, STREAM + np.uint32(seed)), State(budget))
        is_found = all(reaches(state.choice.proposal, centre) for centre in centres)
        assert is_found or state.status & mc.Status.LOST_REGION


def test_outliers_stand_apart_from_a_function_that_merely_grows():
    z = 3.5 * np.random.default_rng(0).standard_normal(2000)
    log_weights = stats.norm.logpdf(z) - stats.norm.logpdf(z, scale=3.5)
    with using_numpy():
        step, growth = (
            outlier_level(logs, logs + log_weights) for logs in (np.log1p(1e6 * (z > 9)), z / 2)
        )
    assert 0 < step < np.log(1e6) and growth == np.inf
