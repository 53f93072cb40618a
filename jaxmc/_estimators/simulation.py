"""What can be read from the values that `simulate` kept."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arguments import as_real, is_traced
from .._backend.arrays import stop_gradient, xp
from .._backend.autodiff import refuse_derivative, safe_divide
from .._backend.modes import with_usual_modes_in_methods
from .._backend.on_numpy import on_numpy_if_eager, on_numpy_if_on_cpu
from .._backend.placement import follows_placement
from .._backend.pytrees import PyTree, assemble, pytree, replace, static
from .._distributions.base.parameters import Parameter
from .._distributions.families.categorical import Categorical
from .._engine.build_problem import build_stored_problem
from .._engine.normalisation import Normalisation, Shifts, shifts_for
from .._engine.plan import RunSettings
from .._engine.solve import solve_arranged
from .._engine.stored_draws import StoredDraws
from .._points.base import Points
from .._results.advice import ADVICE
from .._results.builder import revised
from .._results.estimate import Estimate
from .._results.intervals import t_quantile
from .._results.printing import format_flags
from .._results.quantiles import along_curve, beyond, plausible_tails, with_slope
from .._results.reporting import report, warn_of
from .._results.status import Status, status_by_value, status_from

# Silverman's rule for a bandwidth, with the interquartile range of a standard normal law.
_SILVERMAN_FACTOR = 0.9
_NORMAL_IQR = 1.34
_NO_DERIVATIVE = "A count of stored values has no derivative. Use jaxmc.estimate."
_RESAMPLED_BOX = (
    "A Box is a region, and has no law for `resample` to follow: the points are spread over it "
    "whatever the integrand is, and their values carry its volume. For points that follow an "
    "integrand, use jaxmc.unweighted_events; for uniform ones, jaxmc.Uniform."
)
_SCALED_VALUES = (
    "On a Box, each value is f times the volume, so that their mean is the integral. This is the "
    "distribution of those products, and not of f. For that of f, simulate on jaxmc.Uniform."
)
_ADVICE = ADVICE | {
    Status.UNCOVERED: ADVICE[Status.UNCOVERED] + " Only tails inside its support are right."
}


@pytree
@with_usual_modes_in_methods
class Simulation:
    """The values that `simulate` kept. It is a pytree, so it passes through `jit` and `vmap`.

    The methods with an error bar allow for the weights and the points. All but `estimate` and
    `resample` need values that are single numbers, and take one level or an array of them.

    Example:
        >>> import jax, jaxmc as mc
        >>> losses = mc.simulate(jax.random.key(0), abs, mc.Normal(0, 1), 1e6)
        >>> print(losses.values.shape, f"{losses.sf(1.96).value:.2f}")
        (1000000,) 0.05
    """

    _stored: StoredDraws
    _points: Points
    _status: Array
    _normalisation: Normalisation
    _is_of_a_region: bool = static(default=False)
    _is_scaled: bool = static(default=False)

    @property
    def n(self) -> int:
        """The number of draws."""
        return self._stored.draws.shape[-1]

    @property
    def values(self) -> Any:
        """The values of `f`, with the draws along the first axis."""
        draws, form = jnp.swapaxes(self._stored.draws, -1, -2), self._stored.form
        return form.present(draws.reshape(*draws.shape[:-1], *form.shape))

    @property
    def log_weights(self) -> Array:
        """The log of the target's density over the proposal's at each draw, or 0 without one."""
        logs = self._stored.log_weights
        return xp.zeros_like(self._stored.draws[..., 0, :]) if logs is None else logs

    @property
    def weights(self) -> Array:
        """The weights, scaled to add up to 1."""
        return jax.nn.softmax(self.log_weights)

    @property
    def ess(self) -> Array:
        """The effective sample size of the weights, (sum w)^2 / sum w^2."""
        return 1 / jnp.sum(jnp.square(self.weights), axis=-1)

    def resample(self, key: Array, shape: int | Sequence[int] = ()) -> Any:
        """Values picked independently by their weights, and so roughly drawn from the target.

        The weights do not include `f`. For draws that follow an integrand, use `unweighted_events`.

        Args:
            key: A JAX PRNG key.
            shape: How many values to pick: a number, or the shape of a batch.

        Returns:
            The values, with that shape as their first axes.
        """
        if self._is_of_a_region:
            warn_of(_RESAMPLED_BOX)
        weights = lax.stop_gradient(self.weights)
        if not is_traced(weights) and not np.isfinite(weights).all():
            raise ValueError("No draw has a finite, positive weight. Use a nearer proposal.")
        index = assemble(Categorical, probs=weights, values=None, _whole=True).sample(key, shape)
        picked = jnp.where(index[..., None] >= 0, self._stored.draws.T[index], jnp.nan)
        return self._stored.form.present(picked.reshape(index.shape + self._stored.event_shape))

    def estimate(self, f: Callable[..., Any], *, args: PyTree = ()) -> Estimate:
        """Estimate E f(value, *args) from the stored values.

        Args:
            f: A function of one stored value.
            args: A tuple of further arguments for `f`.

        Returns:
            An `Estimate`.
        """
        return report(self._mean(f, args if isinstance(args, tuple) else (args,)), advice=_ADVICE)

    def cdf(self, x: Parameter) -> Estimate:
        """Estimate P(value <= x).

        Args:
            x: One number, or an array of them.

        Returns:
            An `Estimate`, shaped like `x`.
        """
        return self._reported(self._tail(as_real(x, "x"), False))

    def sf(self, x: Parameter) -> Estimate:
        """Estimate P(value > x).

        Args:
            x: One number, or an array of them.

        Returns:
            An `Estimate`, shaped like `x`.
        """
        return self._reported(self._tail(as_real(x, "x"), True))

    def histogram(self, edges: Parameter) -> Estimate:
        """Estimate the probability of each bin. As in NumPy, only the last holds its upper edge.

        A bin with few values or none is flagged by its index.

        Args:
            edges: Increasing numbers, one more than the bins. The outer ones may be infinite.

        Returns:
            An `Estimate`, with one value for each bin.
        """
        ends = as_real(edges, "edges")
        if ends.ndim != 1 or len(ends) < 2 or not (is_traced(ends) or np.all(ends[1:] > ends[:-1])):
            raise ValueError(
                "`edges` must be a list of two or more increasing numbers, such as "
                f"jnp.linspace(0, 5, 21); got {edges!r}."
            )
        return self._reported(self._frequencies(_is_in_bins, ends))

    def quantile(self, q: Parameter) -> Estimate:
        """Estimate the smallest x with cdf(x) >= q. The interval's ends are stored values.

        Args:
            q: One level between 0 and 1, or an array of them.

        Returns:
            An `Estimate`, shaped like `q`.
        """
        return self._reported(_quantile(self, _as_levels(q)))

    def expected_shortfall(self, q: Parameter) -> Estimate:
        """Estimate the mean of the largest values, those beyond the `q` quantile.

        For the smallest ones, simulate the negative.

        Args:
            q: One level between 0 and 1, or an array of them.

        Returns:
            An `Estimate`, shaped like `q`.
        """
        return self._reported(_shortfall(self, _as_levels(q)))

    def density(self, x: Parameter, bandwidth: Parameter | None = None) -> Array:
        """A Gaussian kernel estimate of the density at `x`.

        The default bandwidth is Silverman's rule at the effective sample size. There is no error
        bar, since the bias from smoothing is as large as the noise.

        Args:
            x: One number, or an array of them.
            bandwidth: The standard deviation of the kernel.

        Returns:
            An array shaped like `x`.
        """
        if bandwidth is not None:
            bandwidth = as_real(bandwidth, "bandwidth")
            if bandwidth.ndim or not (is_traced(bandwidth) or 0 < bandwidth < np.inf):
                raise ValueError(f"`bandwidth` must be one positive number; got {bandwidth}.")
        return _density(self, as_real(x, "x"), bandwidth)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self._status):
            return f"Simulation (n = {self.n:,})"
        ess = "" if self._stored.log_weights is None else f"; ess = {self.ess:,.0f}"
        return f"Simulation (n = {self.n:,}{ess}{format_flags(self._status)})"

    @property
    def _numbers(self) -> Array:
        if self._stored.form.describe("shape") != ():
            raise TypeError(
                "This needs values that are single numbers, and these have shape "
                f"{self._stored.form.describe('shape')}. Simulate the one that you want."
            )
        return self._stored.draws[0]

    @property
    def _masses(self) -> Array:
        return self._normalisation.masses(self.log_weights)

    @follows_placement
    def _mean(self, f: Callable, args: tuple) -> Estimate:
        problem = build_stored_problem(f, self._stored, args, (), self._points, self._normalisation)

        def shifts() -> Shifts:
            values = problem.evaluate(self._stored.draws)
            return lax.stop_gradient(shifts_for(values, self.log_weights))

        problem = replace(problem, normalisation=problem.normalisation.with_shifts(shifts))
        result = solve_arranged(problem, jnp.zeros(2, jnp.uint32), RunSettings(self.n))
        return replace(result, status=result.status | self._status)

    def _reported(self, estimate: Estimate) -> Estimate:
        if self._is_scaled:
            warn_of(_SCALED_VALUES)
        return report(estimate, advice=_ADVICE)

    def _frequencies(self, event: Callable, *args: Any) -> Estimate:
        numbers = refuse_derivative(self._numbers, (self._stored.draws, args), _NO_DERIVATIVE)
        return replace(self, _stored=replace(self._stored, draws=numbers[None]))._mean(event, args)

    def _tail(self, x: Array, upper: Array | bool) -> Estimate:
        return self._frequencies(lambda v, x, upper: (v > x) == upper, x, jnp.asarray(upper))

    def _sorted(self) -> tuple[Array, Array]:
        order = xp.argsort(stop_gradient(self._numbers))
        return stop_gradient((self._numbers[order], self._masses[order]))


def _is_in_bins(value: Array, edges: Array) -> Array:
    is_last = np.arange(1, len(edges)) == len(edges) - 1
    return (value >= edges[:-1]) & ((value < edges[1:]) | is_last & (value == edges[-1]))


def _as_levels(q: Parameter) -> Any:
    levels = as_real(q, "q")
    if not is_traced(levels) and not np.all((levels > 0) & (levels < 1)):
        message = f"`q` must lie strictly between 0 and 1 in {levels.dtype}; got {q}."
        if np.any(levels == 1):
            message += " For a level very near 1, simulate the negative and ask for one near 0."
        raise ValueError(message)
    return levels


class _Located(NamedTuple):
    """The sorted values, and the quantiles among them."""

    ordered: Array
    masses: Array
    tails: Array
    upper: Array
    """Whether each of the `tails` is an upper one."""
    value: Array


def _quantile(simulation: Simulation, q: Array) -> Estimate:
    """In three steps, so that an eager call compiles only the sum for the tail probability."""
    located = _locate(simulation, q)
    tail = lax.stop_gradient(simulation)._tail(located.value, located.upper)
    return _inverted(simulation, q, located, tail)


@on_numpy_if_on_cpu
def _locate(simulation: Simulation, q: Array) -> _Located:
    ordered, masses = simulation._sorted()
    upper, tails = q >= 0.5, stop_gradient(xp.minimum(q, 1 - q))
    return _Located(ordered, masses, tails, upper, beyond(ordered, masses, tails, upper))


@on_numpy_if_on_cpu
def _inverted(simulation: Simulation, q: Array, located: _Located, tail: Estimate) -> Estimate:
    """The quantile's estimate, from that of the tail probability beyond it."""
    (ordered, masses, tails, upper, value), stderr = located, tail.stderr
    if simulation._stored.log_weights is None and simulation._points._error_model.is_iid:
        # This one is known exactly, also where many values are equal.
        stderr = xp.sqrt(tails * (1 - tails) / simulation.n)
    plausible = plausible_tails(tails, stderr, upper)
    curve = beyond(ordered, masses, plausible, upper[..., None])
    past_the_end = (plausible <= 0) | (plausible >= xp.maximum(masses.sum(), tails)[..., None])
    curve = xp.where(
        past_the_end,
        xp.where(plausible < tails[..., None], 1, -1) * xp.where(upper, xp.inf, -xp.inf)[..., None],
        curve,
    )
    errors = t_quantile(0.95, tail._degrees_of_freedom)
    stderr = (along_curve(curve, errors) - along_curve(curve, -errors)) / (2 * errors)
    unreached = ~xp.isfinite(stderr) | (masses.sum() < tails)
    status = tail.status & ~int(Status.NOTHING_SEEN) | status_from({Status.FEW_DRAWS: unreached})
    value = xp.where(tail.n_nonfinite > 0, xp.nan, value)
    if is_traced((simulation, q)):
        value = with_slope(value, simulation._numbers, simulation._masses, jnp.asarray(q))
    own = tail._own_flags
    own = None if own is None else own | status_by_value({Status.FEW_DRAWS: unreached})
    fields = {"status": status, "_own_flags": own, "_curve": curve, "_limits": None}
    return revised(tail, value=value, stderr=stderr, **fields)


def _shortfall(simulation: Simulation, q: Array) -> Estimate:
    """The quantile plus the mean excess, a sum that the quantile's own error hardly moves."""
    start, share = _start_of_tail(simulation, q)
    return _with_excess(start, simulation._mean(_excess, (start, share)), q)


@jax.custom_jvp
def _excess(value: Array, start: Array, share: Array) -> Array:
    """With a comparison in it, this would count as a jump, and its error would have a floor."""
    return xp.maximum(value - start, 0)


@_excess.defjvp
def _excess_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A value at the quantile adds nothing, but its `share` of the tail moves with it."""
    value, start, share = primals
    slope = xp.where(value == start, share, value > start)
    return _excess(*primals), slope * (tangents[0] - tangents[1])


@on_numpy_if_on_cpu
def _start_of_tail(simulation: Simulation, q: Array) -> tuple[Array, Array]:
    """The quantile, and the share of any atom there that belongs to the tail."""
    (ordered, masses), tails = simulation._sorted(), stop_gradient(1 - q)
    start = beyond(ordered, masses, tails, xp.array(True))
    from_top = xp.concatenate([xp.cumsum(masses[::-1])[::-1], xp.zeros(1)])
    including, above = (from_top[xp.searchsorted(ordered, start, x)] for x in ("left", "right"))
    return start, xp.clip(safe_divide(tails - above, including - above), 0, 1)


@on_numpy_if_eager
def _with_excess(start: Array, excess: Estimate, q: Array) -> Estimate:
    stderr = excess.stderr / (1 - q)
    return revised(
        excess,
        value=start + excess.value / (1 - q),
        stderr=stderr,
        _limits=(start, start + xp.inf),
    )


@jax.jit
def _density(simulation: Simulation, x: Array, bandwidth: Array | None) -> Array:
    numbers, masses, weights = simulation._numbers, simulation._masses, simulation.weights
    if bandwidth is None:
        ordered, shares = simulation._sorted()
        quartile = functools.partial(beyond, ordered, shares / shares.sum(), jnp.array(0.25))
        between = (quartile(jnp.array(True)) - quartile(jnp.array(False))) / _NORMAL_IQR
        deviation = jnp.sqrt(jnp.sum(weights * jnp.square(numbers - jnp.sum(weights * numbers))))
        spread = jnp.where(between > 0, jnp.fmin(between, deviation), deviation)
        bandwidth = lax.stop_gradient(_SILVERMAN_FACTOR * spread * simulation.ess**-0.2)

    def at(place: Array) -> Array:
        return jnp.sum(masses * jnp.exp(-jnp.square((place - numbers) / bandwidth) / 2))

    return lax.map(at, x.ravel()).reshape(x.shape) / (bandwidth * math.sqrt(2 * math.pi))
