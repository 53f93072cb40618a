"""The public tuner."""

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from .._auto.evaluators import traced_objective
from .._auto.tuner.modes import Modes
from .._backend.arguments import as_count, is_traced
from .._backend.devices import DeviceAxis, as_mesh, device_count, with_device_axis
from .._backend.progress import Bar
from .._backend.pytrees import PyTree, replace
from .._backend.xla.chunks import is_brief
from .._backend.xla.compiling import CpuProgram
from .._controls.base import BaseControl, as_controls
from .._distributions.base.distribution import Distribution
from .._distributions.interop.as_distribution import converted
from .._distributions.interop.foreign import Foreign
from .._engine.build_problem import build_problem
from .._engine.eager import runs_eagerly
from .._engine.problem import Problem
from .._proposals.defensive import defend
from .._proposals.normal_scores import NormalScores
from .._results.advice import ADVICE
from .._results.reporting import warn
from .._results.status import Status, status_from
from .._results.tuned import Tuned
from .._streams.labels import Label
from .._streams.stream import derive, key_data_of, stream_of
from .._tracing.public import public
from .._tracing.traced import has_fixed_noise
from . import cold_start
from .descent import Optimizer, descend
from .parameters import Frozen, resolve_frozen
from .warm_up import ROUNDS, nominal_of, warm_up

_ADVICE = ADVICE | {
    Status.NOTHING_SEEN: (
        "f times the weight was 0 on every draw, even in a wider search, so nothing was tuned. "
        "Check that the event is possible, start the proposal nearer to it, or enable x64 if its "
        "probability is below 1e-38."
    )
}


_open_bars: list[Bar] = []
"""The bar that a compiled descent reports to. As an argument, it would be compiled in."""


class _Settings(NamedTuple):
    pairs: int
    steps: int
    defensive: float
    frozen: Frozen
    optimizer: Optimizer | None
    family: str | None
    mesh: Mesh | None
    is_shown: bool


@public
def tune(
    key: Array,
    f: Callable[..., Any],
    dist: Distribution,
    *,
    proposal: Distribution | str | None = None,
    controls: BaseControl | Sequence[BaseControl] = (),
    args: PyTree = (),
    optimizer: Optimizer | None = None,
    steps: int = 200,
    batch_size: int = 4096,
    defensive: float = 0.1,
    frozen: str | Sequence[str] = (),
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Tuned:
    """Tune a proposal and control coefficients to minimise the variance of E f(X, *args).

    A warm-up moves the proposal to the mass of |f| times the target, and searches wider if its
    draws miss that. Then `optimizer` descends on the log of the variance. Estimate afterwards,
    with `tuned.proposal` and `tuned.controls`: `estimate` never reuses these draws.

    Args:
        key: A JAX PRNG key.
        f: A function of one draw, as for `estimate`. It needs no derivative. If it has several
            values, the sum of their variances is minimised.
        dist: The law of X. For a `Posterior` or an `Unnormalized` one, the variance of the weights
            is minimised. A `Posterior` gets the proposal "full" by default.
        proposal: The family to tune, at its starting values. Without it, only `controls` are
            tuned; without those too, the start is `dist`, or "shift" if that has a
            `BrownianMotion`. A name such as "full" or "flow" stands for that family of
            `NormalScores`, which fits any `dist`.
        controls: Control variates. Their coefficients start from a regression.
        args: A tuple of further arguments for `f`.
        optimizer: An optax optimiser that needs no more than gradients, parameters and the loss.
            It sees parameters that start at 0, in units where a step of 1 is about one standard
            deviation. The default is Adam with a decaying rate.
        steps: The number of steps of descent.
        batch_size: The number of draws in each step, and in each of up to 28 rounds of warm-up.
        defensive: The share of `tuned.proposal` that goes to wider laws, to keep the variance
            finite. The descent allows for it. With 0, `tuned.proposal` is `tuned.fitted`.
        frozen: Names of parameters to leave as they are, such as "scale", "weights",
            "components[0].loc" or "controls[1]". The bounds of a support are always left.
        mesh: Devices to share each batch, which is rounded up to a multiple of twice their number.
        progress: Show a bar in a terminal or a notebook, if tqdm is installed.

    Returns:
        A `Tuned`, with the `proposal` and the `controls` to give to `estimate`.

    Example:
        >>> import jax, jaxmc as mc
        >>> k1, k2 = jax.random.split(jax.random.key(0))
        >>> tuned = mc.tune(k1, lambda z: z > 5, mc.Normal(0, 1))
        >>> est = mc.estimate(k2, lambda z: z > 5, mc.Normal(0, 1), 1e6, proposal=tuned.proposal)
        >>> print(f"{est.value:.1e}")
        2.9e-07
    """
    key_data, controls = key_data_of(key), as_controls(controls)
    steps, pairs = as_count(steps, "steps", 1), -(-as_count(batch_size, "batch_size", 16) // 2)
    if not isinstance(defensive, numbers.Real) or not 0 <= float(defensive) < 1:
        raise ValueError(
            f"`defensive` must be a Python number from 0 up to, but not, 1; got {defensive!r}."
        )
    if optimizer is not None and not isinstance(optimizer, Optimizer):
        raise TypeError(
            f"`optimizer` must be an optax optimiser, such as optax.adam(0.02); got {optimizer!r}."
        )
    mesh = as_mesh(mesh)
    pairs += -pairs % device_count(mesh)
    law = converted(dist, "dist")
    if proposal is None and (law._default_proposal() is not None or not controls):
        proposal = law._usual_family
    if isinstance(proposal, str):
        proposal = NormalScores(dist, proposal)
    if proposal is None and not controls and not law._as_target(None)._has_density:
        raise TypeError(
            "`dist` has no density, so it cannot be its own proposal. Name a family that moves the "
            'normals behind its draws, such as proposal="shift", or use jaxmc.auto.'
        )
    problem = build_problem(
        f, dist, args, dist if proposal is None and not controls else proposal, controls
    )
    if not problem.sampler.can_draw_target and controls:
        raise ValueError(
            "`tune` fits no `controls` for an unnormalised target. Give them to `estimate` alone, "
            "which fits their coefficients."
        )
    frozen_leaves, frozen_controls = resolve_frozen(frozen, problem.sampler.proposal, len(controls))
    pairs_of_controls = zip(problem.integrand.controls, frozen_controls, strict=True)
    free = tuple(c if fixed else replace(c, coefficient=None) for c, fixed in pairs_of_controls)
    if all(frozen_leaves) and all(frozen_controls):
        raise ValueError(
            "There is nothing to tune: every parameter is frozen, or is a bound of a support. "
            'Give a `proposal` such as jaxmc.Normal(0.5, 0.3) or "spline", or `controls`.'
        )

    with Bar(progress and not is_traced((problem, stream_of(key_data))), "steps") as bar:
        family = getattr(proposal, "_family", None)
        settings = _Settings(
            pairs, steps, float(defensive), frozen_leaves, optimizer, family, mesh, bar.is_shown
        )
        _open_bars[:] = [bar]
        tuned, coefficients, n_nonfinite = _run(
            problem.with_integrand(controls=free), key_data, settings
        )
        if bar.is_shown:
            jax.effects_barrier()
    if isinstance(proposal, NormalScores):
        laws = {"proposal": tuned.proposal, "fitted": tuned.fitted}
        wrapped = {name: replace(proposal, scores=law, _family=None) for name, law in laws.items()}
        tuned = replace(tuned, **wrapped)
    if not is_traced(tuned) and (status := int(tuned.status)):
        if status & Status.INVALID_PARAMETER:
            problem.sampler.raise_if_invalid()
        warn(status, _ADVICE, n_nonfinite=int(n_nonfinite))
    fitted = tuned.fitted.original if isinstance(tuned.fitted, Foreign) else tuned.fitted
    results = zip(controls, coefficients, frozen_controls, strict=True)
    return replace(
        tuned,
        proposal=tuned.proposal if defensive else fitted,
        fitted=fitted,
        controls=tuple(c if fixed else c._tuned(new) for c, new, fixed in results),
    )


def _show_step(steps: int, index: Any, log_variance: Any) -> None:
    _open_bars[0].show(int(index) + 1, steps, f"variance {math.exp(min(log_variance, 700)):.3g}")


def _run(problem: Problem, key_data: Array, settings: _Settings) -> tuple[Tuned, tuple, Array]:
    """Outside a trace, a named family's modes are found on NumPy, while the descent compiles."""
    program = _compiled.brief_if(is_brief(2 * settings.pairs * settings.steps * problem.footprint))
    if settings.family is None or settings.mesh is not None or not runs_eagerly(problem, key_data):
        return program(problem, key_data, None, settings=settings)
    search = cold_start.search_for(problem, settings.family, settings.pairs)
    example = cold_start.any_modes(problem, search)
    descent = program.compile_ahead(problem, key_data, example, settings=settings)
    return descent(problem, key_data, cold_start.find_modes_eagerly(problem, key_data, search))


def _tune(
    devices: DeviceAxis, problem: Problem, key_data: Array, modes: Modes | None, settings: _Settings
) -> tuple[Tuned, tuple, Array]:
    pairs, steps, defensive, frozen, optimizer, family, *_ = settings
    # The estimate is unbiased for any proposal, so its derivative does not pass through tuning.
    problem = jax.tree.map(lax.stop_gradient, problem)
    stream = stream_of(key_data)
    valid, reach, lost, spent = problem.sampler.is_valid(), jnp.ones(()), jnp.array(False), 0
    if family is not None:
        search = cold_start.search_for(problem, family, pairs)
        if modes is None:
            modes = cold_start.find_modes(traced_objective(problem), key_data, search)
        fitted, reach = cold_start.cold_start(problem.sampler.proposal, family, modes, frozen)
        problem, spent = problem.with_sampler(proposal=fitted), search.rounds * search.batch
    elif not all(frozen) and problem.sampler.sampling_distribution._takes_long_steps:
        (fitted, reach), lost = warm_up(
            problem, derive(stream, Label.WARM_UP), pairs, frozen, devices
        )
        problem, spent = problem.with_sampler(proposal=fitted), 2 * pairs * ROUNDS
    if not problem.sampler.can_draw_target:
        reach = jnp.asarray(1 + 3 / math.prod(problem.sampler.nominal.event_shape) ** 0.5)

    def defended(fitted: Distribution | None) -> Distribution | None:
        return fitted and defend(fitted, nominal_of(problem), reach, defensive)

    on_step = functools.partial(_show_step, steps) if settings.is_shown else None
    descent = descend(
        problem,
        defended,
        derive(stream, Label.DESCENT),
        pairs,
        steps,
        frozen,
        optimizer,
        devices,
        on_step,
    )
    flags = {
        Status.NONFINITE: descent.n_nonfinite > 0,
        Status.NOTHING_SEEN: jnp.all(descent.log_variances == -jnp.inf)
        & (descent.n_nonfinite == 0),
        Status.DIVERGED: descent.diverged,
        Status.LOST_REGION: lost,
        Status.FIXED_KEY: has_fixed_noise(problem),
    }
    tuned = Tuned(
        proposal=defended(descent.fitted),
        fitted=descent.fitted,
        controls=(),
        history=jnp.exp(descent.log_variances),
        n=spent + 2 * pairs * steps,
        status=jnp.where(valid, status_from(flags), int(Status.INVALID_PARAMETER)),
    )
    return tuned, problem.integrand.shaped_coefficients(descent.coefficients), descent.n_nonfinite


@functools.partial(CpuProgram, static_argnames=("settings",))
def _compiled(
    problem: Problem, key_data: Array, modes: Modes | None, settings: _Settings
) -> tuple[Tuned, tuple, Array]:
    return with_device_axis(
        settings.mesh, functools.partial(_tune, settings=settings), problem, key_data, modes
    )
