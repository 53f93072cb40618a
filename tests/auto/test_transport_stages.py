"""Each stage of the fit of transport maps, on NumPy functions. Nothing here compiles."""

import functools

import numpy as np
import pytest
from scipy import special, stats

from jaxmc._auto.transport.conditionals import with_hubs_early
from jaxmc._auto.transport.gradients import GradientSample
from jaxmc._auto.transport.landscape import Slopes, along_boundary, find_design_points
from jaxmc._auto.transport.maps import fit_map, fit_to_probes, is_unfollowed_funnel
from jaxmc._auto.transport.mixture import fit_mixture
from jaxmc._auto.transport.peaks import Landscape, ascend, find_peaks
from jaxmc._auto.transport.ridges import trace_ridges
from jaxmc._auto.transport.sample import sample_of
from jaxmc._backend.arrays import using_numpy
from tests.checks import assert_mean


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
    fit = fit_map(equally_weighted(funnel_draws(random, 3000)))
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
    map_ = fit_map(equally_weighted(z)).map
    gradients = gradient_of(map_.log_main_density, z)
    weights = np.ones(2000)
    assert not is_unfollowed_funnel(map_, GradientSample(z, gradients, weights))
    assert is_unfollowed_funnel(
        map_, GradientSample(z, gradients * random.choice([-1, 1], z.shape), weights)
    )


def test_a_map_follows_a_hierarchy_that_is_not_normal(random):
    fit = fit_map(equally_weighted(hierarchy_draws(random, 4000)))
    z = hierarchy_draws(random, 3000)
    exact = stats.logistic(z[6], np.exp(z[7])).logpdf(z[:6]).sum(axis=0)
    exact += stats.norm.logpdf(z[6]) + stats.norm(0, 1.5).logpdf(z[7])
    assert np.median(exact - fit.map.log_main_density(z)) < 0.15


def test_each_part_of_a_map_has_the_density_of_its_draws(random):
    z = funnel_draws(random, 3000)
    z[3] = random.gamma(2, size=3000)
    map_ = fit_map(equally_weighted(z)).map
    parts = random.integers(3, size=200_000)
    logs = map_.log_parts(
        map_.draws(random.standard_normal((5, len(parts))), parts), np.ones(3) / 3
    )
    assert_mean(special.softmax(logs, axis=0).T, 1 / 3)


def test_gradients_carry_a_map_far_below_its_sample(random):
    z = funnel_draws(random, 2000)
    map_, deep = (
        fit_map(equally_weighted(z[:, z[4] > -1])).map,
        funnel_draws(random, 500, -6),
    )

    def spread():
        return np.std(funnel_density(deep) - map_.log_main_density(deep))

    assert spread() > 3
    for _ in range(5):
        z = map_.draws(random.standard_normal((5, 1500)), random.integers(3, size=1500))
        logs = funnel_density(z) - special.logsumexp(map_.log_parts(z, np.ones(3)), axis=0)
        probes = GradientSample(z, gradient_of(funnel_density, z), np.nan_to_num(np.exp(logs)))
        map_ = fit_to_probes(map_, probes)[0]
    assert spread() < 0.3


def test_a_mixture_has_a_map_for_each_of_dozens_of_modes(random):
    centres = np.array(np.meshgrid(*[np.arange(6.0)] * 2)).reshape(2, -1)
    z = np.repeat(centres, 40, axis=1) + 0.03 * random.standard_normal((2, 1440))
    np.testing.assert_allclose(fit_mixture(equally_weighted(z), []).masses, [1 / 36] * 36)


def peaks_found(measure, size, budget, random, widest=np.inf, boundary=None):
    spent = []

    def counted(z):
        spent.append(z.shape[1])
        return measure(z)

    def draw_starts(count):
        return random.standard_normal((size, count))

    landscape = Landscape(counted, np.ones(size), np.full(size, widest), draw_starts)
    climb = functools.partial(ascend, landscape)
    if boundary:
        landscape = landscape._replace(
            measure=along_boundary(Slopes(counted, 1), *boundary).measure
        )
        climb = functools.partial(find_design_points, Slopes(counted, 1), *boundary)
    found = find_peaks(landscape, climb, lambda: budget - sum(spent))
    assert sum(spent) <= budget
    return found


def many_peaks(random, count):
    centres, masses = random.standard_normal((count, 4, 1)), random.dirichlet(np.full(count, 5))

    def measure(z):
        logs = np.log(masses)[:, None] + stats.norm(centres, 0.03).logpdf(z).sum(axis=1)
        pulls = special.softmax(logs, axis=0)[:, None] * (centres - z) / 0.03**2
        return special.logsumexp(logs, axis=0), pulls.sum(axis=0)

    return measure, masses


def test_ascents_find_every_peak_and_its_mass_or_say_that_they_may_not_have(random):
    measure, masses = many_peaks(random, 30)
    ascents = peaks_found(measure, 4, 30_000, random)
    found = np.exp([peak.log_mass for peak in ascents.peaks])
    np.testing.assert_allclose(np.sort(found), np.sort(masses), rtol=0.01)
    too_many = peaks_found(many_peaks(random, 300)[0], 4, 5000, random)
    assert ascents.rare_mass(1) == 0 < too_many.rare_mass(1)


@pytest.mark.parametrize("warp", [lambda x: (x, 1), lambda x: (np.exp(x), np.exp(x))])
def test_ascents_find_the_design_points_of_a_tail_on_any_scale(random, warp):
    def score(z):
        values, slopes = warp(z.max(axis=0))
        return values, (z == z.max(axis=0)) * slopes

    ascents = peaks_found(score, 10, 8000, random, 3.0, (warp(4.0)[0], 4.0))
    centres = np.array([peak.gaussian.loc for peak in ascents.peaks])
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
    patches = trace_ridges(slopes_for(wavy_valley), np.array([[1.0, -0.3, 1.0]]), 20_000)
    places = np.sort([patch.loc[0] for patch in patches])
    assert places[0] < -3.5 and places[-1] > 3.5
    assert np.diff(places).max() < 0.4
    for patch in patches:
        assert abs(patch.loc[2] - patch.loc[0] ** 2) < 0.01 and patch.is_flat.sum() == 1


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
    assert not trace_ridges(slopes_for(log_density), np.full((1, 5), 0.8), 20_000)
