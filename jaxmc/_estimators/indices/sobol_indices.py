"""The public call."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.arguments import as_count, is_traced
from ..._backend.arrays import xp
from ..._backend.autodiff import refuse_derivative, safe_divide
from ..._backend.on_numpy import on_numpy_if_eager
from ..._backend.precision import limits
from ..._backend.pytrees import PyTree, replace
from ..._backend.xla.chunks import usual_chunk
from ..._backend.xla.compiling import CpuProgram, is_eager
from ..._backend.xla.fusion import fusion_barrier
from ..._distributions.base.distribution import Distribution
from ..._distributions.base.host_fits import Fits, fits_on_host, using_fits
from ..._distributions.base.sampling import flat_batch
from ..._engine.build_problem import build_problem
from ..._engine.diagnostics.rounding import has_coarse_draws, is_too_coarse
from ..._engine.diagnostics.tails import FEWEST_CONTRIBUTORS
from ..._engine.problem import Problem
from ..._engine.solve import report_on
from ..._points.sobol import Sobol
from ..._results.advice import ADVICE
from ..._results.builder import build_estimate
from ..._results.estimate import Estimate
from ..._results.indices import SobolIndices
from ..._results.status import Status, status_by_value, status_from
from ..._streams.stream import key_data_of, position_of, split_stream, stream_of, unfold
from ..._tracing.public import public
from ..._tracing.traced import has_fixed_noise
from .analysis import Design, Shares, shares_of
from .factors import factors_of

# There are from this many replicates to twice as many, and each has a power of two of points.
_REPLICATES = 8
_ADVICE = ADVICE | {
    Status.NOTHING_SEEN: "f did not vary, so there is no variance to share. Check f, or raise n.",
    Status.FEW_DRAWS: (
        "A few draws carry the variance, or an input hardly ever changed, so the indices and their "
        "errors are unreliable. Raise n, or study a tamer quantity, such as the log of f."
    ),
}


@public
def sobol_indices(
    key: Array,
    f: Callable[..., Any],
    dist: Distribution,
    n: int | float,
    *,
    args: PyTree = (),
    groups: Mapping[Any, Any] | None = None,
) -> SobolIndices:
    """Estimate each input's share in the variance of f(X, *args).

    The first-order index of an input is Var E[f | input] / Var f: what fixing it would take away.
    Its total index also counts all its interactions, so an input with a total near 0 is idle.

    Args:
        key: A JAX PRNG key.
        f: A function of one draw, as for `estimate`, with real values.
        dist: The law of independent inputs. Dependent ones must stay together in a group.
        n: The most evaluations of `f`. With k inputs or groups, each point takes k + 2.
        args: A tuple of further arguments for `f`.
        groups: A dict from names to lists of inputs, to get the indices of each list as a whole. An
            input is a key or an index of a draw, or a tuple of them such as `("loads", 2)`.

    Returns:
        A `SobolIndices`. Its `first` and `total` are shaped like a draw, or like `groups`. Any axes
        or structure of f's values come after those.

    Example:
        >>> import jax, jaxmc as mc
        >>> inputs = mc.Joint({"a": mc.Normal(0, 1), "b": mc.Normal(0, 2)})
        >>> found = mc.sobol_indices(jax.random.key(0), lambda x: x["a"] + x["b"], inputs, 2**14)
        >>> print(f"{found.first.value['a']:.2f} {found.total.value['b']:.2f}")
        0.20 0.80
    """
    key_data, problem = key_data_of(key), build_problem(f, dist, args, points=Sobol())
    law, layout = problem.sampler.target, problem.integrand.layout
    if not law._is_normalised or layout.mark("c").any():
        raise TypeError("`sobol_indices` needs a normalised law, and an `f` with real values.")
    factors = factors_of(law, groups)
    sets = len(factors.masks) + 2
    points = as_count(n, "n", 2 * _REPLICATES * sets) // sets
    size = 2 ** ((points // _REPLICATES).bit_length() - 1)
    replicates = points // size
    Sobol()._arranged(points, 2 * law._point_dimension)

    fits = fits_on_host(law) if is_eager((problem, key_data)) else ()
    fixed, sizes = lax.stop_gradient(problem), (replicates, size)
    design, status = _evaluate(fixed, fits, key_data, factors.masks, sizes=sizes)
    shares, by_value, n_nonfinite = _analysed(design, factors.masks)
    reason = "Sobol indices have no derivative."
    shares = shares._replace(value=refuse_derivative(shares.value, problem, reason))
    is_valid = status & int(Status.INVALID_PARAMETER) == 0
    status = jnp.where(
        is_valid, status | status_from({x: by_value & int(x) for x in Status}), status
    )

    def shaped(table: Array) -> PyTree:
        """From the shape (factors, columns of f)."""

        def of_factors(rows: np.ndarray) -> PyTree:
            leaves = layout.leaves(jnp.moveaxis(table[rows], -1, 0), jnp.add)
            last = range(-rows.ndim, 0)
            moved = (jnp.moveaxis(leaf, last, range(rows.ndim)) for leaf in leaves)
            return jax.tree.unflatten(layout.structure, moved)

        return jax.tree.map(of_factors, factors.numbers)

    def estimate(kind: int) -> Estimate:
        value, stderr, skewness = (shaped(jnp.where(is_valid, x[kind], jnp.nan)) for x in shares)
        flags = jnp.broadcast_to(by_value, shares.value.shape[1:])
        return build_estimate(
            value,
            stderr,
            replicates * size * sets,
            status=status,
            n_nonfinite=n_nonfinite,
            _own_flags=shaped(flags) if layout.columns > 1 else None,
            _skewness=skewness,
            _degrees_of_freedom=replicates - 1,
        )

    first = estimate(0)
    if not is_traced(first):
        report_on(problem, replace(first, _own_flags=None), _ADVICE)
    return SobolIndices(first, estimate(1))


def _design(
    problem: Problem, fits: Fits, key_data: Array, masks: Array, sizes: tuple[int, int]
) -> tuple[Design, Array]:
    """And the flags that the laws and the code of f deserve."""
    (replicates, size), law, stream = sizes, problem.sampler.target, stream_of(key_data)
    dim, sets = law._point_dimension, len(masks) + 2
    room = usual_chunk(problem.footprint, problem.memory()) // sets
    pairs = min(size, 2 ** max(room.bit_length() - 1, 1)) // 2
    generate = Sobol()._generator(size, 2 * dim, 1)
    with using_fits(law, fits):
        to_draws = law._sampler(replicates * size * sets)
    from_b = jnp.concatenate([jnp.zeros_like(masks[:1]), jnp.ones_like(masks[:1]), masks]).T

    def chunk(index: Array) -> tuple[Design, Array]:
        replicate, number = jnp.divmod(index, size // (2 * pairs))
        block = generate(split_stream(stream, replicate), position_of(number, pairs), pairs)
        # Neighbouring coordinates make the best pairs, so A and B take turns.
        both = jnp.moveaxis(block, 1, 2).reshape(dim, 2, -1).swapaxes(0, 1)
        points = fusion_barrier(lambda: jnp.where(from_b[..., None], *both[::-1, :, None]))
        draws = flat_batch(fusion_barrier(to_draws, points))
        values = problem.sampler.with_failures(problem.integrand(draws), draws)
        by_set = draws.reshape(-1, sets, 2 * pairs)
        changes = (by_set[:, 2:] != by_set[:, :1]).any(axis=0).sum(axis=1)
        return Design(unfold(both), values.reshape(-1, sets, 2 * pairs).swapaxes(0, 1)), changes

    def joined(x: Array) -> Array:
        x = jnp.moveaxis(x.reshape(replicates, -1, *x.shape[1:]), 1, -2)
        return x.reshape(*x.shape[:-2], size)

    chunks, changes = lax.map(chunk, jnp.arange(replicates * size // (2 * pairs), dtype=jnp.int32))
    is_coarse = has_coarse_draws(problem.sampler, problem.integrand, float(replicates * size))
    flags = {Status.FIXED_KEY: has_fixed_noise(problem), Status.COARSE_DRAWS: is_coarse}
    # An input such as a rare Bernoulli one may matter, however idle it has been.
    changes, fewest = changes.sum(axis=0), min(FEWEST_CONTRIBUTORS, replicates * size // 8)
    flags[Status.FEW_DRAWS] = (changes < fewest) & ((changes > 0) | ~law._is_degenerate())
    status = jnp.where(
        problem.sampler.is_valid(), status_from(flags), int(Status.INVALID_PARAMETER)
    )
    return Design(*map(joined, chunks)), status


_evaluate = CpuProgram(_design, static_argnames=("sizes",), runs_briefly=True)


@on_numpy_if_eager
def _analysed(design: Design, masks: Array) -> tuple[Shares, Array, Array]:
    """The indices, the flags of each of f's values, and the count of draws that were not finite."""
    is_finite = xp.isfinite(design.values)
    is_sound = is_finite.all(axis=(0, 1, 3))
    values = xp.where(is_sound[:, None], design.values, 0)
    varies = values.max(axis=(0, 1, 3)) > values.min(axis=(0, 1, 3))

    gaps = values[:, :2] - values.mean(axis=(0, 1, 3))[:, None]
    squares = xp.square(safe_divide(gaps, abs(gaps).max(axis=(0, 1, 3))[:, None]))
    carriers = safe_divide(squares.sum(axis=(0, 1, 3)) ** 2, (squares**2).sum(axis=(0, 1, 3)))
    fewest = min(FEWEST_CONTRIBUTORS, gaps[:, :, 0].size / FEWEST_CONTRIBUTORS)
    # An index is a share of the variance, and the rounding of the values adds to that.
    spread = xp.sqrt(squares.mean(axis=(0, 1, 3))) * abs(gaps).max(axis=(0, 1, 3))
    coarseness = limits().eps * safe_divide(abs(values.mean(axis=(0, 1, 3))), spread)
    flags = {
        Status.NONFINITE: ~is_sound,
        Status.NOTHING_SEEN: is_sound & ~varies,
        Status.FEW_DRAWS: varies & (carriers < fewest),
        Status.COARSE_DRAWS: varies & is_too_coarse(coarseness, gaps[:, :, 0].size),
    }
    shares = shares_of(design._replace(values=values), masks)
    shares = Shares(*(xp.where(varies, x, xp.nan) for x in shares))
    return shares, status_by_value(flags), (~is_finite.all(axis=2)).sum().astype(xp.int32)
