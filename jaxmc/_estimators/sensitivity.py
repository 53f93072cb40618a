"""Derivatives with error bars."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._backend.arguments import as_count, as_real, is_traced
from .._backend.autodiff import RefusedDerivative
from .._backend.precision import limits
from .._backend.pytrees import PyTree, choose, same_structure
from .._backend.xla.batching import map_runs
from .._distributions.base.distribution import Distribution
from .._results.advice import ADVICE
from .._results.builder import build_estimate
from .._results.estimate import Estimate
from .._results.reporting import report
from .._results.status import Status, status_by_value, status_from
from .._streams.stream import key_data_of
from .._tracing.jumps import uneven
from .._tracing.public import public
from .differences import FIRST_STEP, Differences, noise_floor, paired_differences
from .extrapolation import standard_error

_METHODS = "auto", "autodiff", "differences"
# A flag that chance can set in a sound run counts once a quarter of the runs have it.
_TOLERATED_SHARE = 0.24
# These count if any run has them.
_CERTAIN = Status.INVALID_PARAMETER | Status.NONFINITE | Status.OUT_OF_BOUND | Status.BAD_SYMMETRY
# A second derivative with a larger relative error may be a likelihood ratio's, and is tried again.
_NOISY = 0.01
# A boundary term can be exact but for this many roundings.
_ROUNDINGS = 32
# The first run is repeated this many roundings to each side, to see what one does to a steep slope.
_NUDGE = 64
_NAN_SLOPES = {
    Status.NONFINITE: (
        "Every value of f was finite, but a derivative was NaN or infinite, as that of "
        "sqrt(maximum(x, 0)) is where x < 0. Keep the argument of such a function inside its "
        'domain, as in where(x > 0, sqrt(where(x > 0, x, 1)), 0), or use gradient="score" or '
        'method="differences".'
    )
}
_IGNORED_KEY = {
    Status.FIXED_KEY: (
        "`run` does not use the key that it is given, so all its runs are the same and the error "
        "bar misses their noise. Pass that key on to the estimator."
    )
}
_UNSETTLED = {
    Status.JUMP: (
        "The differences did not settle as their step shrank, so the derivative is NaN. The "
        "expectation itself may jump or have a kink here, or the parameter may be at the end of "
        "its range. Move it a little, or give a `step` on the scale over which the value changes."
    )
}


class _Derivative(NamedTuple):
    """The arrays have an axis for the flattened values, and one for each order."""

    value: Array
    stderr: Array
    has_jump: Array
    """Whether an entry is NaN because of one."""


Values = Callable[[Array, Array], tuple[Array, Estimate]]
"""From the flattened parameters and a key to the flattened value, and the whole estimate."""


@public
def sensitivity(
    key: Array,
    run: Callable[[Array, Any], Estimate],
    at: PyTree,
    *,
    replicates: int = 32,
    order: int = 1,
    method: str = "auto",
    step: PyTree = None,
) -> Estimate:
    """The derivative of `run(key, at).value` with respect to `at`, with its standard error.

    It is the mean of `jax.jacobian`, or of `jax.hessian`, over independent runs, and has their
    structure. Where those cannot be right, it takes differences between runs that share their keys.
    Their bias is then estimated, and is part of the error. A flag is set if a quarter of the runs
    have it.

    Args:
        key: A JAX PRNG key.
        run: A function of a key and the parameters, which returns an `Estimate`.
        at: The parameters: a number, an array, or a pytree of them.
        replicates: The number of runs.
        order: 1 for a delta, or 2 for a gamma.
        method: "autodiff", "differences", or "auto". That takes differences where autodiff is wrong
            or is refused, and for a noisy second derivative if they do better.
        step: The longest step of the differences: one number, or one for each parameter. By default
            it is 35% of each, or 0.35 at 0. Shorter ones are tried until the bias is small.

    Returns:
        An `Estimate` of the derivative. Its `n` is the total over the runs. Differences repeat them
        20 times or more for each parameter, which `n` counts except under a trace.

    Example:
        >>> import jax, jaxmc as mc
        >>> def run(key, strike):
        ...     return mc.estimate(key, lambda x, k: x > k, mc.Normal(0, 1), 1e5, args=(strike,))
        >>> print(f"{mc.sensitivity(jax.random.key(0), run, 1.0).value:.2f}")
        -0.24
    """
    key_data_of(key)
    keys = jax.random.split(key, as_count(replicates, "replicates", 2))
    if order not in (1, 2):
        raise ValueError(f"`order` must be 1 or 2; got {order!r}.")
    if method not in _METHODS:
        raise ValueError(f"`method` must be one of {_METHODS}; got {method!r}.")
    at = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), at)
    origin, steps = _flattened(at), _steps(step, at)
    if not is_traced(origin) and not np.isfinite(origin).all():
        raise ValueError(f"Every parameter in `at` must be finite; got {at!r}.")

    def values(parameters: Array, key: Array) -> tuple[Array, Estimate]:
        estimate = run(key, _unflattened(parameters, 0, at))
        if not isinstance(estimate, Estimate):
            raise TypeError(f"`run` must return a jaxmc Estimate; it returned {estimate!r}.")
        return _flattened(estimate.value), estimate

    found, runs = _by_autodiff(values, origin, keys, order, method)
    ignores_key = _ignores_its_key(values, origin, keys, runs)
    moves: Any = 0
    if method != "autodiff":
        found, moves = _with_differences(values, origin, keys, found, runs, steps, method)

    def shaped(array: Array) -> Any:
        tree = _unflattened(array, 0, jax.tree.map(lambda x: x[0], runs.value))
        for axis in range(-order, 0):
            tree = jax.tree.map(lambda x, axis=axis: _named(_unflattened(x, axis, at)), tree)
        return tree

    result = build_estimate(
        value=shaped(found.value),
        stderr=shaped(found.stderr),
        n=len(keys) * runs.n * (1 if is_traced(moves) else 1 + int(moves)),
        status=_status(runs, found) | status_from({Status.FIXED_KEY: ignores_key}),
        _own_flags=shaped(_own_flags(runs, found)) if found.value.size > 1 else None,
        n_nonfinite=runs.n_nonfinite.sum(),
        pareto_k=jax.tree.map(lambda k: jnp.median(k, axis=0), runs.pareto_k),
        _degrees_of_freedom=len(keys) - 1,
    )
    advice = ADVICE if method == "autodiff" else ADVICE | _UNSETTLED
    advice = advice | _IGNORED_KEY if ignores_key else advice
    values_are_finite = not is_traced(result) and not result.n_nonfinite
    return report(result, advice | _NAN_SLOPES if values_are_finite else advice)


def _by_autodiff(
    values: Values, origin: Array, keys: Array, order: int, method: str
) -> tuple[_Derivative, Estimate]:
    """And the runs. If it is refused, or not asked for, every entry is NaN as at a jump."""
    if method != "differences":
        try:
            derivatives, runs = map_runs(
                lambda inputs: _derivative(values, inputs[0], order, inputs[1]),
                _with_nudged_runs(origin, keys),
            )
        except RefusedDerivative:
            if method == "autodiff":
                raise
        else:
            # One side may be past the end of a parameter's range, or past an atom.
            changes = jnp.nanmin(abs(derivatives[:2] - derivatives[2]), axis=0)
            derivatives, runs = jax.tree.map(lambda x: x[2:], (derivatives, runs))
            value = derivatives.mean(axis=0)
            has_jump = jnp.isnan(value) & jnp.any(runs.status & int(Status.JUMP) != 0)
            floor = jnp.fmax(_rounding(value, runs, origin), lax.stop_gradient(changes) / _NUDGE)
            stderr = jnp.maximum(standard_error(derivatives), floor)
            return _Derivative(value, stderr, has_jump), runs
    centre, runs = map_runs(functools.partial(values, origin), keys)
    unknown = jnp.full_like(centre, jnp.nan, shape=centre.shape[1:] + order * origin.shape)
    return _Derivative(unknown, unknown.real, jnp.isnan(unknown)), runs


def _with_nudged_runs(origin: Array, keys: Array) -> tuple[Array, Array]:
    """The parameters and the key of two nudged runs, and then of the true ones."""
    sides = np.append([1, -1], np.zeros(len(keys)))[:, None]
    # Parameters that moved alike, as a spot and a strike, might leave a boundary where it is.
    nudge = _NUDGE * limits().eps * uneven(origin) * _sizes(origin)
    return origin + sides * nudge, keys[np.maximum(np.arange(-2, len(keys)), 0)]


def _sizes(parameters: Array) -> Array:
    return lax.stop_gradient(jnp.where(parameters == 0, 1, abs(parameters)))


def _rounding(derivative: Array, runs: Estimate, origin: Array) -> Array:
    """That of a boundary's place is alike in all runs, even where the derivative is near 0."""
    values, errors = (abs(jax.vmap(_flattened)(x)).mean(axis=0) for x in (runs.value, runs.stderr))
    # A value that is mostly a constant has jumps far smaller than itself.
    jump = jnp.minimum(values, float(runs.n) * errors)
    for _ in range(derivative.ndim - 1):
        jump = jump[..., None] / jnp.maximum(abs(origin), 1)
    return lax.stop_gradient(_ROUNDINGS * limits().eps * (abs(derivative) + jump))


def _derivative(values: Values, origin: Array, order: int, key: Array) -> tuple[Array, Estimate]:
    def by(first: Callable) -> tuple[Array, Estimate]:
        derived = first(values, has_aux=True)
        return (derived if order == 1 else jax.jacfwd(derived, has_aux=True))(origin, key)

    has_many_values = jax.eval_shape(values, origin, key)[0].size > origin.size
    usual, other = (jax.jacfwd, jax.jacrev) if has_many_values else (jax.jacrev, jax.jacfwd)
    try:
        return by(usual)
    except (TypeError, ValueError) as error:
        # Such a rule has only the reverse mode, and such a loop only the forward one.
        if not any(cause in str(error) for cause in ("custom_vjp", "while_loop")):
            raise
    return by(other)


def _with_differences(
    values: Values,
    origin: Array,
    keys: Array,
    found: _Derivative,
    runs: Estimate,
    steps: Array,
    method: str,
) -> tuple[_Derivative, Any]:
    """And how many times the runs were repeated."""
    order, centre = found.value.ndim - 1, jax.vmap(_flattened)(runs.value)
    is_noisy = (order == 2) & (found.stderr > _NOISY * abs(found.value))
    is_sound = jnp.isfinite(centre).all(axis=0).reshape(-1, *(1,) * order)
    is_wanted = (found.has_jump | is_noisy) & is_sound
    moves: Any = 0
    found = found._replace(has_jump=found.has_jump & is_sound)

    def is_needed() -> bool:
        return is_traced(is_wanted) or bool(is_wanted.any())

    def better(new: Differences, is_tried: Array) -> _Derivative:
        value, stderr = (x.reshape(found.value.shape) for x in new[:2])
        is_taken = is_tried & (found.has_jump | (stderr < found.stderr))
        return choose(is_taken, _Derivative(value, stderr, jnp.isnan(value)), found)

    @jax.jit
    def slopes_at(parameters: Array) -> Array:
        return map_runs(lambda key: _derivative(values, parameters, 1, key)[0].ravel(), keys)

    def values_at(parameters: Array) -> Array:
        return map_runs(lambda key: values(parameters, key)[0], keys)

    # A first derivative shows a narrow feature that is lost in the noise of the values.
    if order == 2 and method == "auto" and is_needed():
        with contextlib.suppress(RefusedDerivative):
            slopes = slopes_at(origin)
            is_tried = is_wanted & jnp.isfinite(slopes).all(axis=0).reshape(-1, len(origin), 1)
            errors = jnp.broadcast_to(slopes.std(axis=0), slopes.shape)
            rounding = _rounding(slopes.mean(axis=0).reshape(-1, len(origin)), runs, origin)
            floor = noise_floor(slopes, errors, runs.n) + rounding.ravel()
            wanted = is_tried.reshape(-1, len(origin))
            new = paired_differences(slopes_at, slopes, floor, origin, steps, 1, wanted)
            found, moves, is_wanted = better(new, is_tried), new.moves, is_wanted & ~is_tried
    if not is_needed():
        return found, moves
    floor = noise_floor(centre, jax.vmap(_flattened)(runs.stderr), runs.n)
    new = paired_differences(values_at, centre, floor, origin, steps, order, is_wanted)
    return better(new, is_wanted), moves + new.moves


def _ignores_its_key(values: Values, origin: Array, keys: Array, runs: Estimate) -> bool:
    """All the runs are then the same, and their spread is no error."""
    first = jax.tree.leaves(runs.value)[0]
    if not is_traced(first) and (first != first[:1]).any():
        return False
    program = jax.make_jaxpr(lambda key: values(origin, key)[0])(keys[0]).jaxpr
    return not any(x is program.invars[0] for step in program.eqns for x in step.invars)


def _usual_flags(statuses: Array) -> Array:
    """Those that count, of the runs along a first axis."""
    shares = {flag: jnp.mean(statuses & int(flag) != 0, axis=0) for flag in Status}
    del shares[Status.JUMP]
    return status_by_value(
        {
            flag: share > (0 if flag in _CERTAIN else _TOLERATED_SHARE)
            for flag, share in shares.items()
        }
    )


def _flags_of_entries(found: _Derivative) -> dict[Status, Array]:
    is_nonfinite = ~jnp.isfinite(found.stderr) & ~found.has_jump
    return {Status.JUMP: found.has_jump, Status.NONFINITE: is_nonfinite}


def _status(runs: Estimate, found: _Derivative) -> Array:
    return _usual_flags(runs.status) | status_from(_flags_of_entries(found))


def _own_flags(runs: Estimate, found: _Derivative) -> Array:
    of_values = _usual_flags(jax.vmap(_flattened)(runs.flags))
    of_values = of_values.reshape(-1, *(1,) * (found.value.ndim - 1))
    return of_values | status_by_value(_flags_of_entries(found))


def _steps(step: PyTree, at: PyTree) -> Array:
    if step is None:
        return FIRST_STEP * _sizes(_flattened(at))
    given = step if same_structure(step, at) else jax.tree.map(lambda _: step, at)
    try:
        steps = _flattened(
            jax.tree.map(lambda x, h: jnp.broadcast_to(as_real(h, "step"), x.shape), at, given)
        )
    except (TypeError, ValueError):
        steps = None
    if steps is None or not (is_traced(steps) or np.all((steps > 0) & (steps < np.inf))):
        raise ValueError(
            f"`step` must be one positive number, or have one for each in `at`; got {step!r}."
        )
    return steps


def _flattened(tree: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _unflattened(array: Array, axis: int, like: PyTree) -> Any:
    """A pytree like that, in which each leaf's axes stand for one axis of the array."""
    leaves, structure = jax.tree.flatten(like)
    axis %= array.ndim
    pieces = jnp.split(array, np.cumsum([leaf.size for leaf in leaves])[:-1], axis)
    shapes = (array.shape[:axis] + leaf.shape + array.shape[axis + 1 :] for leaf in leaves)
    return jax.tree.unflatten(structure, map(jnp.reshape, pieces, shapes))


def _named(tree: PyTree) -> Any:
    """A distribution whose leaves are derivatives is no distribution, and would not print."""

    def by_name(node: Any) -> Any:
        if not isinstance(node, Distribution):
            return node
        leaves = jax.tree.leaves_with_path(node)
        named = {jax.tree_util.keystr(path).lstrip("."): leaf for path, leaf in leaves}
        return {name: leaf for name, leaf in named.items() if not name.endswith("_excess")}

    return jax.tree.map(by_name, tree, is_leaf=lambda node: isinstance(node, Distribution))
