"""Ordinary inputs that could give a wrong number with no flag, lose work, or fail."""

import collections
import contextlib
import functools
import os
import signal
import sqlite3
import subprocess
import sys
import threading
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from jaxmc._engine.build_problem import build_problem
from tests.checks import assert_estimates, assert_mean

pytestmark = pytest.mark.thorough
Z, U = mc.Normal(0, 1), mc.Uniform(0, 1)


def slope(key, f, law, at, n=4096, **options):
    return mc.sensitivity(key, lambda key, a: mc.estimate(key, f, law, n, args=a), at, **options)


def solved(z, a):
    def matvec(x):
        return x * jnp.where(z > a, 2.0, 1.0)

    return jax.lax.custom_linear_solve(
        matvec, 1.0, lambda product, b: b / product(1.0), symmetric=True
    )


JUMPS = {
    "poisson": (lambda key, rate: 1.0 * jax.random.poisson(key, rate), mc.RandomKey),
    "choice": (
        lambda key, p: jax.random.choice(key, jnp.array([0.0, 1.0]), p=jnp.array([1 - p, p])),
        mc.RandomKey,
    ),
    "binomial": (lambda key, p: jax.random.binomial(key, 5, p), mc.RandomKey),
    "own Poisson": (lambda key, rate: rate * mc.Poisson(rate).sample(key, 200)[0], mc.RandomKey),
    "own mixture": (lambda key, p: mc.Mixture([Z, U], [1 - p, p]).sample(key), mc.RandomKey),
    "own ordered": (lambda key, p: 1.0 * mc.Geometric(p).sample_ordered(key, 3)[0], mc.RandomKey),
    "own quantile": (lambda u, p: mc.Binomial(9, p).icdf(u), mc.Uniform),
    "own quantile's level": (lambda u, a: mc.Poisson(3).icdf(u**a), mc.Uniform),
    "linear solve": (solved, mc.Normal),
    "reduce_precision": (lambda z, a: jax.lax.reduce_precision(z + a, 8, 1), mc.Normal),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_seen(key, name):
    f, law = JUMPS[name]

    def price(a):
        estimate = mc.estimate(key, f, law(), 1000, args=a)
        return estimate.value, estimate.status

    gradient, status = jax.jit(jax.grad(price, has_aux=True))(0.5)
    assert np.isnan(gradient) and status & mc.Status.JUMP


def test_differences_then_find_the_slope(key):
    assert_estimates(slope(key, JUMPS["poisson"][0], mc.RandomKey(), 3.0), 1)
    assert_estimates(slope(key, JUMPS["own quantile"][0], U, 0.3), 9)


def test_a_law_in_f_keeps_the_derivatives_that_do_not_jump(key):
    def f(draw, loc):
        law = mc.Mixture([Z, mc.Normal(loc, 1)], [0.7, 0.3])
        return jnp.stack([law.sample(draw[0]), law.icdf(draw[1])])

    found = slope(key, f, mc.Joint([mc.RandomKey(), U]), 2.0, method="autodiff")
    assert_estimates(found, np.full(2, 0.3))


def test_small_jumps_have_their_slope(key):
    def f(z, a):
        steps = jnp.searchsorted(jnp.arange(3.0), z + a)
        return jnp.stack([z + steps, 1e4 * z + (z > a), 1e6 + (z > a)])

    density = stats.norm(0.4).pdf
    exact = density(np.arange(3)).sum(), -density(0), -density(0)
    found = slope(key, f, Z, 0.4, method="autodiff")
    assert not found.status & mc.Status.JUMP
    np.testing.assert_allclose(found.value, exact, rtol=0.01)


def test_which_functions_may_jump():
    def may_jump(f):
        return build_problem(f, Z).integrand.may_jump

    assert may_jump(lambda z: z[None].at[0].apply(jnp.floor))
    smooth = jnp.log2, jax.grad(jnp.tanh), lambda z: jnp.polyval(jnp.ones(5), z)
    assert not any(map(may_jump, (*smooth, lambda z: jnp.einsum("i,i", z[None], z[None]))))


def test_a_custom_root_compiles_once(key, compilations):
    def root(z):
        return jax.lax.custom_root(
            lambda y: y - z, 0.0, lambda f, y: y - f(y), lambda g, y: y / g(1.0)
        )

    mc.estimate(key, root, Z, 1000)
    assert_estimates(mc.estimate(key, root, Z, 1000), 0)
    assert compilations("_add_chunks") == 1


def test_a_fixed_key_is_seen_in_any_sampler(key):
    with pytest.warns(mc.ReliabilityWarning, match="FIXED_KEY"):
        mc.estimate(key, lambda u: u + jax.random.poisson(key, 3), U, 1000)
    with pytest.warns(mc.ReliabilityWarning, match="FIXED_KEY"):
        f = mc.on_host(lambda _: np.random.default_rng(0).poisson(3), batched=False)
        mc.estimate(key, f, mc.RandomKey(), 200)


def test_noise_that_tracing_would_freeze_is_refused(key):
    rng = np.random.default_rng(0)

    class Noisy:
        def sample(self, key):
            return jax.random.normal(key) + rng.normal()

    calls = [
        lambda: mc.estimate(key, lambda z: z + rng.normal(), Z, 100),
        lambda: mc.estimate(key, lambda z, rng: z + rng.normal(), Z, 100, args=(rng,)),
        lambda: mc.estimate(key, lambda z: z * np.random.default_rng().normal(size=9999), Z, 100),
        functools.partial(mc.estimate, key, jax.jit(lambda z: z + np.random.normal()), Z, 100),
        lambda: mc.estimate(key, abs, Noisy(), 100),
    ]
    for call in calls * 2:
        with pytest.raises(ValueError, match="RandomKey"):
            call()


def test_noise_that_f_does_not_use_is_no_fault(key):
    def f(z):
        np.random.normal()  # As another thread might.
        return z * z

    assert_estimates(mc.estimate(key, f, Z, 1000), 1)


def users_laws(shortfall):
    class HalfNormal(mc.Distribution):
        def support(self):
            return 0.0, np.inf

        def from_uniform(self, u):
            return abs(jax.scipy.special.ndtri(u))

        def log_density(self, x):
            return jax.scipy.stats.norm.logpdf(x) + np.log(2) * (not shortfall)

    class Erlang(mc.Distribution):
        uniform_shape = (2,)

        def support(self):
            return 0.0, np.inf

        def from_uniform(self, u):
            return -jnp.log(u).sum() / 2

        def log_density(self, x):
            return (2 - shortfall) * np.log(2) + jnp.log(x) - 2 * x

    class Digit(mc.Distribution):
        def support(self):
            return 0, 9

        def from_uniform(self, u):
            return (10 * u).astype(int)

        def log_density(self, x):
            return -np.log(10 + shortfall) + 0.0 * x

    return HalfNormal, Erlang, Digit


@pytest.mark.parametrize("index", range(3))
def test_a_density_that_is_too_small_is_refused(index):
    users_laws(False)[index]()
    with pytest.raises(ValueError, match="too small"):
        users_laws(True)[index]()


def test_the_slope_of_a_shortfall_at_an_atom(key):
    def shortfall(key, w):
        losses = mc.simulate(key, lambda x, w: w @ x, mc.Bernoulli([0.05, 0.005]), 2**17, args=(w,))
        return losses.expected_shortfall(0.99)

    def capped(cap):
        return mc.simulate(key, jnp.minimum, Z, 2**14, args=cap).expected_shortfall(0.99).value

    assert_estimates(mc.sensitivity(key, shortfall, jnp.array([1.0, 2.0])), np.array([0.525, 0.5]))
    assert jax.grad(capped)(1.0) == pytest.approx(1, abs=1e-3)


def test_the_slope_of_a_shortfall_with_a_proposal(key):
    def shortfall(key, s):
        losses = mc.simulate(key, jnp.multiply, Z, 2**14, args=s, proposal=mc.Normal(2.5, 1.2))
        return losses.expected_shortfall(0.99)

    exact = stats.norm.pdf(stats.norm.isf(0.01)) / 0.01
    assert_estimates(mc.sensitivity(key, shortfall, 1.0, method="autodiff", replicates=8), exact)


def test_a_run_to_a_tolerance_searches_before_it_stops(key):
    estimate = mc.converge(
        key, lambda z: 1 + 0.1 * z + 1e5 * (z > 4.5), Z, method="auto", rtol=1e-3
    )
    assert_estimates(estimate, 1 + 1e5 * stats.norm.sf(4.5))


def test_a_rare_loss_beside_a_running_cost(key):
    def cost(z):
        return 1 + 0.1 * z[0] + 1e6 * (z.sum() > 4.75 * 20**0.5)

    estimate = mc.auto(key, cost, mc.Normal(np.zeros(20), 1), 2**16)
    assert_estimates(estimate, 1 + 1e6 * stats.norm.sf(4.75))
    inputs = mc.Joint([mc.Exponential(1), mc.Bernoulli(np.full(10, 1e-3))])
    assert_estimates(mc.auto(key, lambda x: x[0] + 1e9 * x[1][:3].prod(), inputs, 2**16), 2)


@pytest.mark.parametrize(
    ("family", "reference"),
    [(lambda a: mc.Gamma(a, 1), stats.gamma(1e-4)), (lambda a: mc.Beta(a, 1), stats.beta(1e-4, 1))],
)
def test_traced_quantiles_of_a_tiny_shape(family, reference):
    x = np.array([1e-4, 3e-3, 0.01, 0.2])
    points = -jnp.asarray(reference.sf(x))[None, None]
    draws = jax.jit(lambda a: family(a)._sampler(1000)(points))(1e-4)
    np.testing.assert_allclose(draws[0], x, rtol=5e-5)


def test_a_vague_gamma_prior(key):
    a, count, squares = 1e-4, 27, 27 * 0.1**2
    posterior = mc.Posterior(mc.Gamma(a, a), lambda t: count / 2 * jnp.log(t) - t * squares / 2)
    estimate, shape, rate = (
        mc.auto(key, lambda t: t, posterior, 2**15),
        a + count / 2,
        a + squares / 2,
    )
    assert_estimates(estimate, shape / rate)
    evidence = a * np.log(a) - special.gammaln(a) + special.gammaln(shape) - shape * np.log(rate)
    assert abs(estimate.log_normalizer - evidence) < 4.5 * estimate.log_normalizer_stderr


@pytest.mark.parametrize(
    "f", [lambda u: 1e7 + u[0] + 2 * u[1], lambda u: 100 * (u / u.sum()).sum()]
)
def test_indices_of_rounding_are_flagged(key, f):
    with pytest.warns(mc.ReliabilityWarning, match="COARSE_DRAWS"):
        mc.sobol_indices(key, f, mc.Uniform(np.zeros(3), 1), 2**14)


def test_draws_that_crowd_against_a_bound_are_flagged(key):
    law = mc.Truncated(mc.Normal(2, 1e-4), 0, 1)
    with pytest.warns(mc.ReliabilityWarning, match="COARSE_DRAWS"):
        mc.estimate(key, law.log_prob, law, 1000)


@pytest.mark.parametrize(("alpha", "scale", "form"), [(1.5, 1, "S0"), (1, 10, "S1")])
def test_a_scipy_law_with_its_own_conventions(key, alpha, scale, form):
    law = stats.levy_stable(alpha, 0.8, scale=scale)
    law.parameterization = form
    median = np.median(law.rvs(10**6, random_state=0))
    assert_estimates(mc.estimate(key, lambda x: x < median, law, 10**4), 0.5)


def test_a_t_law_may_have_infinite_freedom(key):
    assert_estimates(mc.estimate(key, jnp.square, stats.t(np.inf), 10**4), 1)


def test_the_slope_of_a_beta_law_with_draws_at_the_smallest_float(key):
    slopes = jax.jacfwd(lambda a: mc.Beta(a, 0.1).sample(key, 2**17))(0.1)
    assert_mean(slopes, 2.5)


def test_a_bound_may_be_an_infinite_function(key):
    estimate = mc.integrate(key, lambda x: jnp.exp(-x[1]), 0, [1, lambda x: jnp.inf], 10**4)
    assert_estimates(estimate, 1)


def test_the_slope_through_a_solver_with_only_a_reverse_rule(key):
    diffrax = pytest.importorskip("diffrax")

    def f(z, a):
        term = diffrax.ODETerm(lambda t, y, a: -a * y)
        return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.05, z, args=a).ys[0] ** 2

    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        assert_estimates(
            slope(key, f, Z, 1.0, 1024, method="autodiff", replicates=8), -2 * 0.95**39
        )


@pytest.mark.parametrize("construction", ["pca", "bridge", "steps"])
def test_times_may_be_in_any_order_and_may_tie(key, construction):
    times = np.array([0.6, 1, 0.3, 0.6, 0.6 + 1e-9])
    motion = mc.BrownianMotion(times, construction=construction)
    products = mc.estimate(key, lambda w: jnp.outer(w, w), motion, 10**4)
    assert_estimates(products, np.minimum.outer(times, times))
    path, steps = motion.sample(key), stats.norm(0, np.sqrt([0.3, 0.3, 0.4]))
    exact = steps.logpdf(np.diff(np.asarray(path)[[2, 0, 1]], prepend=0)).sum()
    assert path[0] == path[3] and motion.log_prob(path) == pytest.approx(exact, abs=1e-4)


def test_too_many_draws_are_refused(key):
    for call in (mc.estimate, jax.jit(mc.estimate, static_argnums=(1, 3))):
        with pytest.raises(ValueError, match="at most"):
            call(key, abs, Z, 1e30)


def test_a_batch_of_tuned_proposals_loads(key, tmp_path):
    def tuned(level):
        law = mc.Normal(jnp.zeros(2), 1)
        return mc.tune(key, lambda z: z.sum() > level, law, steps=2, batch_size=64)

    def laws(scale):
        return mc.BrownianMotion(scale * jnp.arange(1, 4)), mc.MultivariateNormal(
            jnp.zeros(2), scale * jnp.eye(2)
        )

    saved = jax.vmap(tuned)(jnp.arange(3.0)), jax.vmap(jax.vmap(laws))(jnp.ones((2, 5)))
    mc.save(tmp_path / "book", saved)
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, atol=1e-5), mc.load(tmp_path / "book"), saved
    )


def test_a_second_run_on_one_checkpoint_is_refused(key, tmp_path):
    path = tmp_path / "run"
    other = mc.converge(jax.random.key(1), abs, Z, rtol=0.1, checkpoint=tmp_path / "other")

    def copies(x):
        if len(x) > 100:
            path.write_bytes((tmp_path / "other").read_bytes())
        return x * x

    with pytest.raises(ValueError, match="Another run"):
        mc.converge(key, mc.on_host(copies), Z, rtol=0.1, checkpoint=path)
    assert mc.load(path).value == other.value


def test_a_first_call_without_jit():
    program = """
import jax, jaxmc as mc
def call():
    return mc.estimate(jax.random.key(0), abs, mc.Normal(), 1000).value
with jax.disable_jit():
    first = call()
assert abs(first - call()) < 1e-5
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def slowly(x):
    time.sleep(0.01)
    return x


@pytest.mark.parametrize(("f", "n"), [(abs, 1e12), (mc.on_host(slowly, batched=False), 1e6)])
def test_ctrl_c_ends_the_run(key, f, n):
    """Either run would take over a quarter of an hour, and the call after it would wait."""
    timer = threading.Timer(5, os.kill, (os.getpid(), signal.SIGINT))
    with contextlib.ExitStack() as stack, pytest.raises(KeyboardInterrupt):
        handler = signal.signal(signal.SIGINT, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGINT, handler)
        stack.callback(timer.cancel)
        timer.start()
        mc.estimate(key, f, Z, n)
    assert_estimates(mc.estimate(key, jnp.square, Z, 1000), 1)


SCALE = 1.0


class TestAChangedSimulator:
    """Each is refused, until `version` starts afresh in the same file."""

    def check(self, key, path, make, change, exact, is_one_wrapper=False):
        def run(f):
            return mc.estimate(key, f, U, 500)

        first = mc.on_host(make(), log=path)
        assert run(first).value == run(mc.on_host(make(), log=path)).value
        records = path.read_text()
        change()
        with pytest.raises(ValueError, match="another function"):
            run(first if is_one_wrapper else mc.on_host(make(), log=path))
        assert_estimates(run(mc.on_host(make(), log=path, version=1)), exact)
        assert path.read_text().startswith(records)

    def test_a_global(self, key, tmp_path, monkeypatch):
        change = functools.partial(monkeypatch.setitem, globals(), "SCALE", 2.0)
        self.check(key, tmp_path / "log", lambda: lambda u: SCALE * u, change, 1, True)

    @pytest.mark.parametrize("is_one_wrapper", [False, True])
    def test_a_limit_in_a_file(self, key, tmp_path, is_one_wrapper):
        (file := tmp_path / "limit").write_text("0.9")

        def make():
            return lambda u: 1.0 * (u > float(file.read_text()))

        self.check(key, tmp_path / "log", make, lambda: file.write_text("0.8"), 0.2, is_one_wrapper)

    @pytest.mark.parametrize(
        "container", [collections.deque, functools.partial(np.array, dtype=object)]
    )
    def test_a_rare_case_in_any_container(self, key, tmp_path, container):
        settings = container(["text", 0.5])

        def make():
            return lambda u: u + 1e-3 * (abs(u - settings[1]) < 0.01)

        self.check(key, tmp_path / "log", make, lambda: settings.__setitem__(1, 0.6), 0.5)

    def test_code_under_a_cache(self, key, tmp_path):
        codes = [lambda: 0.5, lambda: 0.6]

        def make():
            centre = functools.cache(codes[0])
            return lambda u: u + 1e-3 * (abs(u - centre()) < 0.01)

        self.check(key, tmp_path / "log", make, codes.reverse, 0.5)


def test_what_cannot_be_compared_needs_a_version(key, tmp_path):
    database = sqlite3.connect(":memory:")

    def run(**options):
        f = mc.on_host(lambda u: u * bool(database) * key.ndim + u, log=tmp_path / "log", **options)
        return mc.estimate(key, f, U, 100).value

    first = run()
    with pytest.raises(ValueError, match="cannot be compared"):
        run()
    assert run(version=0) == first
    database.close()
