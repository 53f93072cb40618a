"""The probability that a normal vector lies in a box.

Each coordinate is drawn inside its limits, given the earlier ones, and the weight is the product of
those chances (Genz, 1992). The tightest come first. Every draw is shifted by Botev's (2017) minimax
tilt, which keeps the relative error small far out in the tails.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arguments import as_real, is_traced
from .._backend.autodiff import safe_divide
from .._backend.precision import by_precision, in_working_precision, limits, matmul
from .._backend.pytrees import assemble, pytree, replace
from .._backend.xla.batching import cannot_skip
from .._distributions.base.parameters import Parameter
from .._distributions.families.multivariate_normal import MultivariateNormal
from .._distributions.families.uniform import Uniform
from .._engine.build_problem import build_problem
from .._engine.solve import report_on, solve
from .._numerics.elementary import log, log1p, log_complement, normal_from_log_sf, normal_log_sf
from .._points.sobol import Sobol
from .._results.advice import ADVICE
from .._results.builder import revised
from .._results.estimate import Estimate
from .._results.status import Status
from .._streams.normals import standard_normal
from .._tracing.layout import Layout, Slot
from .._tracing.public import public

# An infinite limit stands at this many deviations, where no derivative is NaN.
_FARTHEST = 1e4
# Above this many deviations below 0, a chance times a uniform number is a normal float.
_FAR = 8.0
# The entries are drawn in blocks of this size, so that the earlier ones enter by a matrix product.
_BLOCK = 16
# Newton's method for the tilt takes this many steps. Any tilt gives an unbiased estimate.
_NEWTON_STEPS = 12
# The weight is probed where these many of the points lie further out.
_PROBED_TAILS = 32, 4, 1 / 2, 1 / 16, 1 / 128
# Between those places, the steps of a smooth weight grow by less than this factor.
_SMOOTH_GROWTH = 2
# Each log of a chance is good to about this many roundings.
_ROUNDINGS = 2
_ADVICE = ADVICE | {
    Status.NOTHING_SEEN: "The box is empty, or too unlikely for a float. Check it, or enable x64."
}


@public
def probability(
    self: MultivariateNormal, key: Array, low: Parameter, high: Parameter, n: int | float
) -> Estimate:
    """Estimate P(low < X < high). It is differentiable by the mean, the covariance and the limits.

    Args:
        key: A JAX PRNG key.
        low, high: The limits of each entry, or one number for all. They may be infinite.
        n: The number of Sobol points. A few thousand give three or four digits.

    Returns:
        An `Estimate`.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> law = mc.MultivariateNormal(0, (jnp.eye(9) + 1) / 2)
        >>> print(f"{law.probability(jax.random.key(0), -jnp.inf, 0, 2**13).value:.3f}")
        0.100
    """
    low, high, size = as_real(low, "low"), as_real(high, "high"), len(self.loc)
    if not {low.shape, high.shape} <= {(), (size,)}:
        raise ValueError(
            f"`low` and `high` must be numbers or have the shape ({size},); got {low.shape} and "
            f"{high.shape}. For several boxes, use jax.vmap."
        )
    if not (is_traced((low, high)) or np.all(low <= high)):
        raise ValueError(f"`low` must be at most `high` in every entry; got {low} and {high}.")
    if not is_traced(is_singular := self._is_degenerate()) and is_singular:
        raise ValueError(
            "`probability` cannot take a singular covariance. Leave out the entries that others "
            "fix, or give the event to jaxmc.auto."
        )
    has_lower = is_traced(low) or bool(np.any(low > -np.inf))
    separated, is_valid, rounding = _separated(self, low, high)
    cube = assemble(Uniform, low=np.zeros(max(size - 1, 1)), high=np.ones(()))
    problem = build_problem(jnp.sum, cube, points=Sobol())
    separated = separated if has_lower else replace(separated, widths=None)
    result = solve(key, problem.with_integrand(f=separated), n)
    value = lax.stop_gradient(result.value)
    # Every weight is the exponential of a sum of logs, which are rounded alike.
    rounding += _ROUNDINGS * (size - jnp.log(jnp.maximum(value, limits().tiny)))
    unseen = _unseen_change(lax.stop_gradient(separated), float(result.n))
    floor = jnp.maximum(limits().eps * rounding * value, unseen)
    # The weights are bounded, and that floor covers the rare ones.
    status = result.status & ~int(Status.HEAVY_TAIL | Status.FEW_DRAWS)
    result = revised(result, stderr=jnp.maximum(result.stderr, floor), status=status)
    if is_traced(is_valid):
        status = jnp.where(is_valid, result.status, int(Status.INVALID_PARAMETER))
        result = replace(result, value=jnp.where(is_valid, result.value, jnp.nan), status=status)
    return report_on(problem, result, _ADVICE)


@pytree
class _Separated:
    """The weight of each point, in place of a traced `f`. The limits are in conditional units."""

    slopes: Array
    """The Cholesky factor over its diagonal, less the identity."""
    highs: Array
    widths: Array | None
    """None if no entry has a lower limit."""
    tilts: Array
    may_jump = has_kinks = False
    layout = Layout(jax.tree.structure(0), (Slot((), "f"),))

    @property
    def footprint(self) -> int:
        return len(self.tilts)

    def __call__(self, u: Array) -> Array:
        size = len(self.tilts)
        count = -(-size // _BLOCK)
        length = -(-size // count)
        padding = count * length - size

        def in_blocks(x: Array, filler: float = 0) -> Array:
            widths = [(0, count * length - len(x))] + [(0, 0)] * (x.ndim - 1)
            return jnp.pad(x, widths, constant_values=filler).reshape(count, length, *x.shape[1:])

        def step(state: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], None]:
            (y, log_weight), (index, slopes, high, width, tilt, u) = state, inputs
            log_mass, draw = _drawn(high - tilt - matmul(slopes, y), width, u)
            return (
                y.at[index].set(draw + tilt),
                log_weight + log_mass - tilt * (draw + tilt / 2),
            ), None

        def block(state: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], None]:
            (y, log_weight), (start, slopes, highs, *others) = state, inputs
            within = lax.dynamic_slice_in_dim(slopes, start, length, axis=1)
            highs = highs[:, None] - matmul(slopes, y) if count > 1 else highs
            rows = jnp.arange(length), within, highs, *others
            own, log_weight = lax.scan(step, (jnp.zeros_like(y[:length]), log_weight), rows)[0]
            return (lax.dynamic_update_slice_in_dim(y, own, start, 0), log_weight), None

        blocks = (
            length * jnp.arange(count),
            in_blocks(jnp.pad(self.slopes, [(0, 0), (0, padding)])),
            in_blocks(self.highs, _FARTHEST),
            None if self.widths is None else in_blocks(self.widths, 2 * _FARTHEST),
            in_blocks(self.tilts),
            in_blocks(u, 0.5),
        )
        first = jnp.zeros((count * length, u.shape[-1])), jnp.zeros(u.shape[-1])
        return jnp.exp(lax.scan(block, first, blocks)[0][1])[None]


@jax.jit
def _unseen_change(separated: _Separated, n: Array) -> Array:
    """What the weight may do beyond the last points, where a strong correlation can hide a limit.

    It follows each row of the slopes outwards, and counts the steps that outgrow the first.
    """
    rows = separated.slopes[:, : max(len(separated.slopes) - 1, 1)]
    rows = safe_divide(rows, jnp.linalg.norm(rows, axis=1, keepdims=True))
    rows = rows if separated.widths is None else jnp.concatenate([rows, -rows])
    tails = jnp.append(jnp.minimum(np.array(_PROBED_TAILS) / n, 0.5), limits().eps)
    u = lax.erfc(rows.T[..., None] * standard_normal(tails) * math.sqrt(0.5)) / 2
    u = jnp.clip(u.reshape(len(u), -1), limits().eps, 1 - limits().eps)
    steps = abs(jnp.diff(separated(u).reshape(len(rows), -1)))
    unseen = matmul(jnp.maximum(steps[:, 1:] - _SMOOTH_GROWTH * steps[:, :1], 0), tails[1:-1]).sum()
    # No more can be lost than lies outside the limits of the single entries.
    scales = jnp.linalg.norm(separated.slopes + jnp.eye(len(separated.slopes)), axis=1)
    outside = jnp.exp(_log_cdf(-separated.highs / scales))
    if separated.widths is not None:
        outside += jnp.exp(_log_cdf((separated.highs - separated.widths) / scales))
    return jnp.minimum(unseen, outside.sum())


def _drawn(high: Array, width: Array | None, u: Array) -> tuple[Array, Array]:
    """`_truncated`. With no lower limit and no tiny chance, it needs no logs and is faster."""

    def plain(high: Array, u: Array) -> tuple[Array, Array]:
        tail = lax.erfc(jnp.where(high < 0, -high, high) * math.sqrt(0.5)) / 2
        mass, rest = jnp.where(high < 0, tail, 1 - tail), jnp.where(high < 0, 1 - tail, tail)
        return log(mass), standard_normal(
            jnp.where(u * mass < 0.5, u * mass, (u - 1) * mass - rest)
        )

    if width is not None:
        return _truncated(high, width, u)
    return lax.cond(
        cannot_skip(high < -_FAR), lambda *x: _truncated(x[0], None, x[1]), plain, high, u
    )


def _log_cdf(z: Array) -> Array:
    tail = normal_log_sf(jnp.where(z < 0, -z, z))
    return jnp.where(z < 0, tail, log_complement(tail))


def _truncated(high: Array, width: Array | None, u: Array) -> tuple[Array, Array]:
    """The log mass of a standard normal law from `high - width` to `high`, and its quantile."""
    if width is None:
        is_flipped, log_mass = jnp.array(False), _log_cdf(high)
        log_below = log_mass + log(u)
    else:
        # The lower tail keeps its digits, so an interval on the upper side is mirrored.
        is_flipped = 2 * high > width
        top, u = jnp.where(is_flipped, width - high, high), jnp.where(is_flipped, 1 - u, u)
        log_top, middle = _log_cdf(top), top - width / 2
        # A difference of tails would lose the digits of a narrow interval.
        is_narrow = width * (1 + abs(middle)) < by_precision(0.2, 5e-3)
        small, centre = jnp.where(is_narrow, width, 0), jnp.where(is_narrow, middle, 0)
        series = log1p((centre * centre - 1) * small * small / 24) - centre * centre / 2
        gap = jnp.where(is_narrow, -1, normal_log_sf(width - top) - log_top)
        log_mass = jnp.where(
            is_narrow, series + log(width / math.sqrt(2 * math.pi)), log_top + log_complement(gap)
        )
        share = jnp.minimum(jnp.exp(log_mass - log_top), 1)
        log_below = log_top + log(1 - share + share * u)
    is_low, log_below = log_below < -math.log(2), jnp.minimum(log_below, -limits().eps / 4)
    size = normal_from_log_sf(jnp.where(is_low, log_below, log_complement(log_below)))
    return log_mass, jnp.where(is_low != is_flipped, -size, size)


def _moments(high: Array, width: Array) -> tuple[Array, Array, Array]:
    """The log mass, the mean and the variance of that truncated law."""

    def log_mass(shift: Array) -> Array:
        return _truncated(high - shift, width, jnp.full_like(high, 0.5))[0]

    def with_mean(shift: Array) -> tuple[Array, Array]:
        return jax.jvp(log_mass, (shift,), (jnp.ones_like(shift),))

    (logs, mean), (_, curvature) = jax.jvp(with_mean, (0 * high,), (jnp.ones_like(high),))
    return logs, mean, jnp.clip(1 + curvature, 0, 1)


@jax.jit
def _separated(law: MultivariateNormal, low: Array, high: Array) -> tuple[_Separated, Array, Array]:
    """And whether the parameters are valid, and the roundings that the covariance may cost."""
    law, low, high = in_working_precision((law, low, high))
    is_valid = law._is_valid() & ~law._is_degenerate() & jnp.all(low <= high)
    far = lax.stop_gradient(_FARTHEST * jnp.sqrt(law.cov.diagonal()))
    # An entry with only a lower limit is mirrored, since the arithmetic starts from the upper one.
    signs = jnp.where(high - law.loc > far, -1, 1)
    low, high = (jnp.where(signs < 0, -b, a) for a, b in ((low, high), (high, low)))
    tops = jnp.clip(high - signs * law.loc, -far, far)
    widths = jnp.where(
        low - signs * law.loc > -far, jnp.where(high > low, high - low, 0), tops + far
    )
    cov = signs * law.cov * signs[:, None]

    order = _tightest_first(*lax.stop_gradient((cov, tops, widths)))
    root = jnp.linalg.cholesky(cov[order][:, order])
    scales = jnp.where(is_valid, root.diagonal(), jnp.nan)
    root, tops, widths = root / scales[:, None], tops[order] / scales, widths[order] / scales
    tilts, squares = _minimax_tilts(*lax.stop_gradient((root, tops, widths)))
    # A small conditional variance has lost digits. The log probability moves by E y^2 - 1 with it.
    rounding = lax.stop_gradient(jnp.sum((root * root).sum(axis=1) * abs(squares - 1)) / 2)
    return _Separated(jnp.tril(root, -1), tops, widths, tilts), is_valid, jnp.nan_to_num(rounding)


def _tightest_first(cov: Array, highs: Array, widths: Array) -> Array:
    """Each next entry is the least likely to fit, with the earlier ones at their means."""

    def choose(state: tuple, _: None) -> tuple[tuple, Array]:
        cov, highs, is_left = state
        scales = jnp.sqrt(jnp.maximum(cov.diagonal(), limits().tiny))
        logs, means, _variances = _moments(highs / scales, widths / scales)
        best = jnp.argmin(jnp.where(is_left, jnp.fmin(logs, 0), jnp.inf))
        column = cov[best] / scales[best]
        state = (
            cov - jnp.outer(column, column),
            highs - column * means[best],
            is_left.at[best].set(False),
        )
        return state, best

    return lax.scan(choose, (cov, highs, jnp.ones(len(cov), bool)), length=len(cov))[1]


def _minimax_tilts(root: Array, highs: Array, widths: Array) -> tuple[Array, Array]:
    """The tilts, and about the mean square of each coordinate within the box.

    At the saddle point, the means m of the truncated laws are those of limits moved by A m.
    """
    identity = jnp.eye(len(root))
    coupling = matmul(root, root.T) - identity

    def improve(_: Array, means: Array) -> Array:
        found, variances = _moments(highs - matmul(coupling, means), widths)[1:]
        jacobian = identity + (1 - variances)[:, None] * coupling
        return means - jnp.linalg.solve(jacobian, means - found)

    means = lax.fori_loop(0, _NEWTON_STEPS, improve, 0 * highs)
    tilts, variances = (
        matmul(means, root - identity),
        _moments(highs - matmul(coupling, means), widths)[2],
    )
    return jnp.where(jnp.isfinite(tilts).all(), tilts, 0), (tilts + means) ** 2 + variances


# The engine is built on the families, so this method is added from above.
MultivariateNormal.probability = probability
