"""Subclasses of the public base classes, written with public names only."""

import dataclasses
import pickle
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.checks import SMALLEST_P, assert_estimates, coverage, replicate

PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text()
CLASSES = re.findall(r"^class .*?\n(?=\S)", PAGE, re.S | re.M)
NAMES = {"jax": jax, "jnp": jnp, "mc": mc, "__name__": __name__}
exec("\n".join(CLASSES), NAMES)
Triangular, Lattice = NAMES["Triangular"], NAMES["Lattice"]
POWER = 2.0


class Bell(mc.Distribution):
    loc: float = 0.0
    scale: float = 1.0

    def from_uniform(self, u):
        return self.loc + self.scale * jax.scipy.special.ndtri(u)

    def log_density(self, x):
        return jax.scipy.stats.norm.logpdf(x, self.loc, self.scale)


class BellWithCDF(Bell):
    def cdf(self, x):
        return jax.scipy.stats.norm.cdf(x, self.loc, self.scale)


@pytest.mark.thorough
def test_a_law_with_a_cdf_is_truncated(key):
    def mean(loc):
        return mc.estimate(key, abs, mc.Truncated(BellWithCDF(loc, 2), 1), 2**12, points=mc.Sobol())

    exact = stats.truncnorm(0.5, np.inf, 0, 2)
    assert_estimates(mean(0.0), exact.mean())
    assert jax.grad(lambda loc: mean(loc).value)(0.0) == pytest.approx(exact.var() / 4, rel=0.01)


@pytest.mark.thorough
def test_a_tail_that_a_cdf_rounds_is_in_the_error_bar_or_flagged(key):
    def mean(low):
        return mc.estimate(key, abs, mc.Truncated(BellWithCDF(), low), 2**14, points=mc.Sobol())

    assert_estimates(mean(3.5), stats.truncnorm(3.5, np.inf).mean())
    with pytest.warns(mc.ReliabilityWarning, match="COARSE_DRAWS"):
        mean(5.0)


@pytest.mark.thorough
def test_a_law_with_a_cdf_in_a_copula(key):
    law = mc.Joint([BellWithCDF(0, 2), mc.Normal()], [[1, 0.5], [0.5, 1]])
    assert_estimates(mc.estimate(key, lambda x: x[0] * x[1], law, 1e4), 1)
    exact = stats.multivariate_normal([0, 0], [[4, 1], [1, 1]]).logpdf([1, 2])
    assert law.log_prob([1.0, 2.0]) == pytest.approx(exact, rel=1e-4)


@pytest.mark.thorough
def test_mistakes_in_a_cdf_are_named():
    class Forgetful(Bell):
        def cdf(self, x):
            return jax.scipy.stats.norm.cdf(x)

    for law, message in ((Forgetful(1), "CDF of the draws"), (Bell(), "cdf")):
        with pytest.raises((TypeError, ValueError), match=message):
            mc.Truncated(law, 0)
    with pytest.raises(TypeError, match="one real number"):
        mc.Truncated(BellWithCDF(np.zeros(2)), 0)


def test_the_examples_are_short():
    assert len(CLASSES) == 2 and all(text.count("\n") < 25 for text in CLASSES)


@pytest.mark.thorough
def test_a_law_has_the_draws_and_the_density_of_its_methods(key, dtype):
    law, theirs = Triangular([0, -1], 1, 3), stats.triang([1 / 3, 1 / 2], [0, -1], [3, 4])
    levels = theirs.cdf(law.sample(key, 20_000))
    assert stats.kstest(levels.ravel(), "uniform").pvalue > SMALLEST_P
    assert stats.spearmanr(levels).pvalue > SMALLEST_P
    x = np.array([[0.5, 2], [-0.5, 0], [1, 3.5]])
    np.testing.assert_allclose(law.log_prob(x), theirs.logpdf(x).sum(axis=1), rtol=1e-5)
    assert repr(law) == "Triangular(low=[0, -1], mode=1, high=3)"
    with pytest.raises(dataclasses.FrozenInstanceError):
        law.mode = 2
    assert pickle.loads(pickle.dumps(Bell(1, 2))).log_prob(0) == Bell(1, 2).log_prob(0)


def test_a_law_under_jit_with_sobol_points_compiles_once(key, compilations):
    run = jax.jit(lambda law: mc.estimate(key, jnp.square, law, 2**14, points=mc.Sobol()))
    for mode in (1, 2):
        estimate = run(Triangular(0, mode, 3))
        assert_estimates(estimate, stats.triang(mode / 3, 0, 3).moment(2))
        assert estimate.stderr < 1e-3
    assert compilations("lambda") == 1


@pytest.mark.thorough
def test_a_law_under_vmap_and_grad(key):
    def run(key, mode):
        return mc.estimate(key, lambda x: x > 1.5, Triangular(0, mode, 3), 2**13)

    # P(X > 1.5) = 0.75 / (3 - mode), for a mode below 1.5.
    assert_estimates(mc.sensitivity(key, run, 1.0), 0.75 / 4)
    both = jax.vmap(run, (None, 0))(key, jnp.array([1.0, 4.0]))
    assert both.status.tolist() == [0, mc.Status.INVALID_PARAMETER] and np.isnan(both.value[1])


@pytest.mark.thorough
def test_a_law_as_a_proposal_and_in_tune(key):
    def bump(x):
        return jnp.exp(-20 * (x - 2) ** 2)

    tuned = mc.tune(key, bump, mc.Uniform(0, 3), proposal=Triangular(0, 1, 3), batch_size=512)
    assert isinstance(tuned.fitted, Triangular) and tuned.ok
    assert (tuned.fitted.low, tuned.fitted.high) == (0, 3) and abs(tuned.fitted.mode - 2) < 0.15
    estimate = mc.estimate(key, bump, mc.Uniform(0, 3), 2**16, proposal=tuned.proposal)
    assert_estimates(estimate, np.sqrt(np.pi / 20) / 3)
    with pytest.warns(mc.ReliabilityWarning, match="UNCOVERED"):
        mc.estimate(key, bump, mc.Uniform(0, 3), 2**16, proposal=Triangular(0, 1, 2))


@pytest.mark.thorough
def test_tuning_for_a_rare_event_keeps_a_scale_positive(key):
    tuned = mc.tune(key, lambda z: z > 4, mc.Normal(), proposal=Bell(), batch_size=1024)
    estimate = mc.estimate(key, lambda z: z > 4, mc.Normal(), 2**16, proposal=tuned.proposal)
    assert_estimates(estimate, stats.norm.sf(4))
    assert tuned.fitted.scale > 0 and estimate.variance < 3 * estimate.value**2


@pytest.mark.thorough
def test_settings_own_constructors_and_discrete_draws(key):
    @dataclasses.dataclass(frozen=True)
    class Dice(mc.Distribution):
        count: int
        uniform_shape = property(lambda self: (self.count,))

        def from_uniform(self, u):
            return jnp.sum(1 + (6 * u).astype(int))

    class Scaled(Bell):
        def __init__(self, variance):
            super().__init__(scale=variance**0.5)
            self.label = ["no hash"]

    draws = mc.Joint({"dice": Dice(3), "noise": Scaled(4)}).sample(key, 10_000)
    assert draws["dice"].dtype.kind == "i" and not jax.tree.leaves(Dice(3))
    assert abs(draws["dice"].mean() - 10.5) < 4.5 * np.sqrt(35 / 4 / 10_000)
    assert stats.kstest(draws["noise"], stats.norm(0, 2).cdf).pvalue > SMALLEST_P
    with pytest.raises(TypeError, match="no `log_density`"):
        Dice(3).log_prob(4)


def test_a_changed_global_is_seen(key, monkeypatch):
    class Power(mc.Distribution):
        def from_uniform(self, u):
            return u**POWER

    law = mc.Joint([Power()])
    (squares,) = law.sample(key, 4)
    monkeypatch.setitem(globals(), "POWER", 4.0)
    np.testing.assert_allclose(law.sample(key, 4)[0], squares**2, rtol=1e-5)


def test_mistakes_in_a_law_are_named():
    class Unscaled(Bell):
        def log_density(self, x):
            return -x * x / 2

    class Empty(mc.Distribution):
        pass

    class Indexed(mc.Distribution):
        def from_uniform(self, u):
            return u[0] + u[1]

    with pytest.raises(ValueError, match="normalised density"):
        Unscaled()
    with pytest.raises(ValueError, match="inside the support"):
        Triangular(0, 4, 3)
    with pytest.raises(TypeError, match="must define `from_uniform"):
        Empty()
    with pytest.raises(TypeError, match="uniform_shape"):
        Indexed()
    with pytest.raises(TypeError, match="Define `log_density` instead"):
        type("Other", (mc.Distribution,), {"log_prob": None, "__module__": __name__})
    with pytest.raises(TypeError, match="Normal never calls"):
        type("Other", (mc.Normal,), {"from_uniform": None, "__module__": __name__})


@pytest.mark.thorough
def test_a_density_with_mass_where_no_draw_falls_is_refused():
    class Unbounded(mc.Distribution):
        def from_uniform(self, u):
            return -jnp.log1p(-u)

        def log_density(self, x):
            return -x

    class Wedge(mc.Distribution):
        is_cut: bool
        uniform_shape = (2,)

        def from_uniform(self, u):
            return jnp.sqrt(u[0]) * jnp.array([1, u[1]])

        def log_density(self, x):
            return jnp.where(self.is_cut & (x[1] > x[0]), -jnp.inf, np.log(2))

        def support(self):
            return 0, 1

    class Count(Unbounded):
        def from_uniform(self, u):
            return super().from_uniform(u).astype(int)

        def support(self):
            return 0, jnp.inf

    assert Wedge(True).log_prob([0.2, 0.5]) == -np.inf
    for make in (Unbounded, lambda: Wedge(False), Count):
        with pytest.raises(ValueError, match="integral is above 1"):
            make()


@pytest.mark.thorough
def test_a_lattice_is_balanced_and_its_error_bar_holds(dtype):
    u = Lattice().sample(jax.random.key(1), 64, 3)
    assert u.dtype == dtype and (np.arange(64) == np.sort((64 * u).astype(int), axis=0).T).all()

    def run(key):
        return mc.integrate(key, lambda x: jnp.exp(x.sum()), [0, 0], 1, 2**12, points=Lattice(27))

    estimates = replicate(run, 400)
    assert abs(coverage(estimates, (np.e - 1) ** 2) - 0.95) < 4.5 * np.sqrt(0.95 * 0.05 / 400)
    assert estimates.ok.all() and np.median(estimates.variance) < 1.49 / 20


@pytest.mark.thorough
def test_mistakes_in_a_point_set_are_named(key):
    def points(rule):
        return type("Own", (mc.Points,), {"point": rule, "__module__": __name__})()

    for rule, message in (
        (lambda _, key, i, n, dim: jnp.full(dim, (i + 0.5) / n), "same for every key"),
        (lambda _, key, i, n, dim: i / n + jax.random.uniform(key, (dim,)), "modulo 1"),
        (lambda _, key, i, n, dim: jax.random.uniform(key, (3,)), r"shape \(2,\)"),
        (
            lambda _, key, i, n, dim: (jax.random.uniform(key, (dim,)) + i * 0.618) % 1,
            "coarse grid",
        ),
        (lambda _, key, i, n, dim: (i + jax.random.uniform(key, (dim,))) / n, "move together"),
    ):
        with pytest.raises(ValueError, match=message):
            mc.estimate(key, jnp.sum, mc.Normal([0, 0]), 2**16, points=points(rule))


@pytest.mark.thorough
def test_a_checkpoint_knows_the_users_law_and_points(key, tmp_path):
    def run(law, points, rtol):
        options = {"points": points, "rtol": rtol, "checkpoint": tmp_path / "run"}
        return mc.converge(key, jnp.square, law, **options)

    first, finer = (run(Triangular(0, 1, 3), Lattice(), rtol) for rtol in (1e-3, 5e-5))
    assert_estimates(finer, 13 / 6)
    assert finer.n > first.n and first.value in finer.history.value

    class Backwards(Lattice):
        def point(self, key, index, n, dim):
            return jnp.where(index < 100, 1, -1) * super().point(key, index, n, dim) % 1

    Backwards.__name__ = "Lattice"
    for law, points in ((Triangular(0, 1.0001, 3), Lattice()), (Triangular(0, 1, 3), Backwards())):
        with pytest.raises(ValueError, match="left as it is"):
            run(law, points, 1e-3)
