"""Each stage of the population's search, on NumPy functions. Nothing here compiles."""

import numpy as np
import pytest
from scipy import special, stats

from jaxmc._auto.population.conditionals import with_hubs_early
from jaxmc._auto.population.gradients import Probes, pulled_back
from jaxmc._auto.population.ladder import Temperatures, Thresholds, climb
from jaxmc._auto.population.landscape import Slopes, along_boundary
from jaxmc._auto.population.maps import fit_map, fit_to_probes, is_unfollowed_funnel
from jaxmc._auto.population.mixture import Effort, fit_mixture
from jaxmc._auto.population.moves import Particles, Rung, Tempo, sweep
from jaxmc._auto.population.peaks import Landscape, find_peaks
from jaxmc._auto.population.ridges import trace_ridges
from jaxmc._auto.population.sample import sample_of
from jaxmc._auto.tuner.gaussians import standard_gaussian
from jaxmc._backend.arrays import using_numpy
from tests.checks import SMALLEST_P, assert_mean

PLAIN_FIT = Effort(has_quantiles=False, may_split=False)


@pytest.fixture(autouse=True)
def on_numpy(x64):
    with using_numpy():
        yield


@pytest.fixture
def random():
    return np.random.default_rng(0)


def equally_weighted(z):
    return sample_of(z, np.ones(z.shape[1]))


def funnel_draws(random, count, depth=None):
    """A valley's floor, its side, a funnel's log width, and its two walls. Leaders come last."""
    y = random.standard_normal((5, count))
    y[4] = y[4] if depth is None else depth
    return np.array([y[3] ** 2 + 0.1 * y[0], *(np.exp(y[4]) * y[1:3]), y[3], y[4]])


def funnel_density(z):
    logs = stats.norm(z[3] ** 2, 0.1).logpdf(z[0]) + stats.norm.logpdf(z[3:]).sum(axis=0)
    return logs + stats.norm(0, np.exp(z[4])).logpdf(z[1:3]).sum(axis=0)


def gradient_of(function, z):
    steps = 1e-7 * np.eye(len(z))[..., None]
    return np.array([function(z + step) - function(z - step) for step in steps]) / 2e-7


def test_a_map_follows_a_valley_and_a_funnel_in_any_order(random):
    fit = fit_map(equally_weighted(funnel_draws(random, 3000)), has_quantiles=True)
    z = funnel_draws(random, 3000)
    assert np.mean(funnel_density(z) - fit.map.log_main_density(z)) < 0.03


def hierarchy_draws(random, count):
    """Six logistic effects, and then their mean and their log scale."""
    mean, log_scale = random.normal([[0], [0]], [[1], [1.5]], (2, count))
    return np.array([*random.logistic(mean, np.exp(log_scale), (6, count)), mean, log_scale])


def test_a_groups_mean_comes_before_its_members_and_a_chain_keeps_its_order(random):
    order = np.array([7, 0, 1, 2, 3, 4, 5, 6])
    found = with_hubs_early(equally_weighted(hierarchy_draws(random, 1000)), order)
    assert found.tolist() == [7, 6, 0, 1, 2, 3, 4, 5]
    chain = random.standard_normal((8, 1000)).cumsum(axis=0)
    assert with_hubs_early(equally_weighted(chain), order).tolist() == order.tolist()


def test_a_funnel_is_unfollowed_if_its_gradients_are_not_explained(random):
    z = funnel_draws(random, 2000)
    z[1:3] *= np.exp(z[4])
    map_ = fit_map(equally_weighted(z), has_quantiles=False).map
    gradients = gradient_of(map_.log_main_density, z)
    weights = np.ones(2000)
    assert not is_unfollowed_funnel(map_, Probes(z, gradients, weights))
    assert is_unfollowed_funnel(
        map_, Probes(z, gradients * random.choice([-1, 1], z.shape), weights)
    )


def test_a_map_follows_a_hierarchy_that_is_not_normal(random):
    fit = fit_map(equally_weighted(hierarchy_draws(random, 4000)), has_quantiles=True)
    z = hierarchy_draws(random, 3000)
    exact = stats.logistic(z[6], np.exp(z[7])).logpdf(z[:6]).sum(axis=0)
    exact += stats.norm.logpdf(z[6]) + stats.norm(0, 1.5).logpdf(z[7])
    assert np.median(exact - fit.map.log_main_density(z)) < 0.15


def test_each_part_of_a_map_has_the_density_of_its_draws(random):
    z = funnel_draws(random, 3000)
    z[3] = random.gamma(2, size=3000)
    map_ = fit_map(equally_weighted(z), has_quantiles=True).map
    parts = random.integers(3, size=200_000)
    logs = map_.log_parts(
        map_.draws(random.standard_normal((5, len(parts))), parts), np.ones(3) / 3
    )
    assert_mean(special.softmax(logs, axis=0).T, 1 / 3)


def test_gradients_carry_a_map_far_below_its_sample(random):
    z = funnel_draws(random, 2000)
    map_, deep = (
        fit_map(equally_weighted(z[:, z[4] > -1]), False).map,
        funnel_draws(random, 500, -6),
    )

    def spread():
        return np.std(funnel_density(deep) - map_.log_main_density(deep))

    assert spread() > 3
    for _ in range(5):
        z = map_.draws(random.standard_normal((5, 1500)), random.integers(3, size=1500))
        logs = funnel_density(z) - special.logsumexp(map_.log_parts(z, np.ones(3)), axis=0)
        probes = Probes(z, gradient_of(funnel_density, z), np.nan_to_num(np.exp(logs)))
        map_ = fit_to_probes(map_, probes)[0]
    assert spread() < 0.3


def test_a_gradient_is_pulled_back_to_the_residuals(random):
    map_ = fit_map(equally_weighted(funnel_draws(random, 1000)), False).map

    def of_residuals(y):
        z = map_.gaussian.colour(map_.coordinates(y))
        return funnel_density(z) + map_.residuals(z)[1]

    y = random.standard_normal((5, 20))
    z = map_.gaussian.colour(map_.coordinates(y))
    found = pulled_back(map_, z, gradient_of(funnel_density, z))
    np.testing.assert_allclose(found, gradient_of(of_residuals, y), atol=1e-4)


def test_a_mixture_has_a_map_for_each_of_dozens_of_modes(random):
    centres = np.array(np.meshgrid(*[np.arange(6.0)] * 2)).reshape(2, -1)
    z = np.repeat(centres, 40, axis=1) + 0.03 * random.standard_normal((2, 1440))
    np.testing.assert_allclose(
        fit_mixture(equally_weighted(z), [], PLAIN_FIT).masses, [1 / 36] * 36
    )


@pytest.mark.parametrize("has_gradient", [False, True])
def test_moves_keep_the_law_although_the_mixture_is_wrong(random, has_gradient):
    def evaluate(z):
        return Particles(z, funnel_density(z), gradient_of(funnel_density, z))

    rung = Rung(lambda of: of.heights, (lambda of: of.slopes) if has_gradient else None)
    mixture = fit_mixture(equally_weighted(1.2 * funnel_draws(random, 500) + 0.1), [], PLAIN_FIT)
    first = particles = evaluate(funnel_draws(random, 8000))
    for _ in range(8):
        particles = sweep(particles, rung, mixture, Tempo(0.5, 0.3), evaluate, random)[0]
    z = particles.z
    assert (z != first.z).any(axis=0).mean() > 0.7
    for y in ((z[0] - z[3] ** 2) / 0.1, z[1] * np.exp(-z[4]), z[3], z[4]):
        assert stats.kstest(y, "norm").pvalue > SMALLEST_P


def test_temperatures_lead_to_a_narrow_peak_and_thresholds_to_a_far_tail(random):
    first = standard_gaussian(4)

    def narrow(z):
        return Particles(z, -np.square((z - 1) / 0.01).sum(axis=0) / 2, None)

    z, weights, _ = climb(Temperatures(first, []), narrow, (500, 20_000), random)
    np.testing.assert_allclose(np.square(z - 1) @ weights, 1e-4, rtol=0.3)
    assert climb(Temperatures(first, []), narrow, (500, 3000), random) is None

    ladder = Thresholds(first, [], 5.0)
    z, weights, _ = climb(ladder, lambda z: Particles(z, abs(z[0]), None), (500, 20_000), random)
    assert abs(z[0]).min() > 5 and 0.3 < weights @ (z[0] > 0) < 0.7


def many_peaks(random, count):
    centres, masses = random.standard_normal((count, 4, 1)), random.dirichlet(np.full(count, 5))

    def measure(z):
        logs = np.log(masses)[:, None] + stats.norm(centres, 0.03).logpdf(z).sum(axis=1)
        pulls = special.softmax(logs, axis=0)[:, None] * (centres - z) / 0.03**2
        return special.logsumexp(logs, axis=0), pulls.sum(axis=0)

    return Landscape(measure, 1, np.ones(4), np.full(4, np.inf)), masses


def test_ascents_find_every_peak_and_its_mass_or_say_that_they_may_not_have(random):
    landscape, masses = many_peaks(random, 30)
    survey = find_peaks(landscape, 30_000, random)
    found = np.exp([peak.log_mass for peak in survey.peaks])
    np.testing.assert_allclose(np.sort(found), np.sort(masses), rtol=0.01)
    assert (
        survey.rare_mass(1) == 0 < find_peaks(many_peaks(random, 300)[0], 5000, random).rare_mass(1)
    )


def test_ascents_find_the_design_points_of_a_tail(random):
    def score(z):
        return z.max(axis=0), (z == z.max(axis=0)) * 1.0

    slopes = along_boundary(Slopes(score, 1), 4.0, 4.0)
    survey = find_peaks(Landscape(*slopes, np.ones(10), np.full(10, 3.0)), 5000, random)
    centres = np.array([peak.gaussian.loc for peak in survey.peaks])
    mean = stats.truncnorm(4, np.inf).mean()
    np.testing.assert_allclose(
        centres[np.argsort(centres.argmax(axis=1))], mean * np.eye(10), atol=0.05
    )


def slopes_for(log_density):
    return Slopes(lambda z: (log_density(z), gradient_of(log_density, z)), 1)


def wavy_valley(z):
    floors = np.array([np.sin(4 * z[0]) / 2, z[0] ** 2])
    return stats.norm.logpdf(z[0]) + stats.norm(floors, 0.01).logpdf(z[1:]).sum(axis=0)


def test_patches_follow_a_thin_valley_to_both_ends():
    ridges = trace_ridges(slopes_for(wavy_valley), np.array([[1.0, -0.3, 1.0]]), 20_000)
    places = np.sort([patch.loc[0] for patch in ridges.patches])
    assert ridges.is_whole and places[0] < -3.5 and places[-1] > 3.5
    assert np.diff(places).max() < 0.4
    for patch in ridges.patches:
        assert abs(patch.loc[2] - patch.loc[0] ** 2) < 0.01 and patch.is_flat.sum() == 1


def test_a_valley_that_the_budget_cuts_short_is_not_whole():
    ridges = trace_ridges(slopes_for(wavy_valley), np.array([[1.0, -0.3, 1.0]]), 800)
    assert ridges.patches and not ridges.is_whole


@pytest.mark.thorough
def test_tracing_keeps_to_any_budget():
    slopes, starts = slopes_for(wavy_valley), np.array([[1.0, -0.3, 1.0], [-2, 0, 4], [3, 0, 9]])
    for budget in range(0, 700, 37):
        counts = []

        def measure(z, counts=counts):
            counts.append(z.shape[1])
            return slopes.measure(z)

        trace_ridges(slopes._replace(measure=measure), starts, budget)
        assert sum(counts) <= budget


@pytest.mark.parametrize(
    "log_density",
    [
        lambda z: -np.square(z / np.array([[1], [0.1], [0.01], [0.3], [1]])).sum(axis=0),
        lambda z: -np.square((np.linalg.norm(z, axis=0) - 2) / 0.05),
    ],
    ids=["a peak", "a shell"],
)
def test_other_shapes_get_no_patches(log_density):
    assert not trace_ridges(slopes_for(log_density), np.full((1, 5), 0.8), 20_000).patches
