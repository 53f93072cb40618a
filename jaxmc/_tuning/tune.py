"""The public tuner."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh

from .._backend.arguments import as_count, is_traced
from .._backend.devices import as_mesh, device_count
from .._backend.progress import Bar
from .._backend.pytrees import PyTree
from .._controls.base import BaseControl, as_controls
from .._distributions.abilities.targets import as_target, default_proposal
from .._distributions.abilities.tuning import usual_family
from .._distributions.base.conversion import converted, is_law
from .._distributions.base.distribution import Distribution
from .._engine.build_problem import build_problem
from .._proposals.normal_scores import NormalScores
from .._results.advice import ADVICE
from .._results.reporting import warn
from .._results.status import Status
from .._streams.stream import key_data_of, stream_of
from .._tracing.public import public
from .descent import Optimizer
from .family_task import tuned_family
from .features import Over, member_stream
from .parameters import resolve_frozen
from .settings import Settings, open_bars
from .task import Task, tuned_single

# A descent has this many steps by default, and the larger number if it trains a network.
_STEPS, _STEPS_FOR_A_NETWORK = 200, 2000
_ADVICE = ADVICE | {
    Status.NOTHING_SEEN: (
        "f times the weight was 0 on every draw, even in a wider search, so nothing was tuned. "
        "Check that the event is possible, start the proposal nearer to it, or enable x64 if its "
        "probability is below 1e-38."
    ),
    Status.CONTROL_MEAN: (
        "On fresh draws, a control's average is many standard errors from its stated mean, so "
        "estimates with it would be biased. `mean` must hold for every value of the `parameters`: "
        "give it as a function of them."
    ),
}


@public
def tune(
    key: Array,
    f: Callable[..., Any],
    dist: Distribution | Callable[..., Distribution],
    *,
    proposal: Distribution | str | None = None,
    controls: BaseControl | Sequence[BaseControl] = (),
    args: PyTree = (),
    over: PyTree = None,
    network: Callable[[Array], Array] | None = None,
    optimizer: Optimizer | None = None,
    steps: int | None = None,
    batch_size: int = 4096,
    defensive: float = 0.1,
    frozen: str | Sequence[str] = (),
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Any:
    """Tune a proposal and control variates to minimise the variance of E f(X, *args).

    A warm-up moves the proposal to the mass of |f| times the target, and searches wider if its
    draws miss that. Then `optimizer` descends on the log of the variance. Estimate afterwards,
    with `tuned.proposal` and `tuned.controls`: `estimate` never reuses these draws.

    Args:
        key: A JAX PRNG key.
        f: A function of one draw, as for `estimate`. It needs no derivative. If it has several
            values, the sum of their variances is minimised.
        dist: The law of X. For a `Posterior` or an `Unnormalized` one, the variance of the weights
            is minimised. A `Posterior` gets the proposal "full" by default. With `over`, it may be
            a function of the arguments.
        proposal: The family to tune, at its starting values. Without it, only `controls` are
            tuned; without those too, the start is `dist`, or "shift" if that has a
            `BrownianMotion`. A name such as "full" or "flow" stands for that family of
            `NormalScores`, which fits any `dist`.
        controls: Control variates. Their coefficients are tuned, and any `parameters` trained.
        args: A tuple of further arguments for `f`.
        over: In place of `args`, to tune once for a whole family. Any entry may be a law, or one
            `Joint` of a list may stand for them all. Each member's relative variance counts alike.
        network: With `over`, a pytree with a call, such as an Equinox module, to train in place of
            the default network. It maps a vector of the standardised arguments that vary to a
            vector with one number for each tuned parameter, and two for each coefficient.
        optimizer: An optax optimiser that needs no more than gradients, parameters and the loss.
            It sees a proposal's parameters in units where a step of 1 is about one standard
            deviation, and a network's as they are. The default is Adam with a decaying rate.
        steps: The number of steps of descent: by default 200, or 2,000 if a network or a control's
            `parameters` are trained.
        batch_size: The number of draws in each step, and in each of up to 28 rounds of warm-up.
            With `over`, members with 128 draws each share them.
        defensive: The share of `tuned.proposal` that goes to wider laws, to keep the variance
            finite. The descent allows for it. With 0, `tuned.proposal` is `tuned.fitted`.
        frozen: Names of parameters to leave as they are, such as "scale", "weights",
            "components[0].loc", "coefficient" or "controls[1]". The bounds of a support are
            always left.
        mesh: Devices to share each batch, which is rounded up to a multiple of twice their number.
        progress: Show a bar in a terminal or a notebook, if tqdm is installed.

    Returns:
        A `Tuned`, with the `proposal` and the `controls` to give to `estimate`. With `over`, a
        `TunedFamily`, whose `at(*args)` gives that for any member.

    Example:
        >>> import jax, jaxmc as mc
        >>> k1, k2 = jax.random.split(jax.random.key(0))
        >>> tuned = mc.tune(k1, lambda z: z > 5, mc.Normal(0, 1))
        >>> est = mc.estimate(k2, lambda z: z > 5, mc.Normal(0, 1), 1e6, proposal=tuned.proposal)
        >>> print(f"{est.value:.1e}")
        2.9e-07
    """
    key_data, controls = key_data_of(key), as_controls(controls)
    pairs = -(-as_count(batch_size, "batch_size", 16) // 2)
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
    if over is None and network is not None:
        raise TypeError("`network` maps a family's arguments, so it needs `over`.")
    given = dist
    if over is not None:
        if jax.tree.leaves(args):
            raise TypeError("`over` takes the place of `args`. Put the fixed arguments in it too.")
        if isinstance(over, list):
            raise TypeError(
                "`over` must be a tuple, with an entry for each argument. For one argument that is "
                "a list, write over=([...],)."
            )
        over = Over(over)
        args, features = over.pilot(member_stream(key_data))
        dist = dist(*args) if callable(dist) and not is_law(dist) else dist
    proposal = _start(dist, proposal, bool(controls))
    problem = build_problem(f, dist, args, proposal, controls)
    freezing = resolve_frozen(frozen, problem.sampler.proposal, controls)
    task = Task(f, dist, args, proposal, controls, freezing, problem)
    task.check()
    if steps is None:
        steps = _STEPS if over is None and all(freezing.parameters) else _STEPS_FOR_A_NETWORK

    with Bar(progress and not is_traced((problem, stream_of(key_data))), "steps") as bar:
        options = freezing.proposal, optimizer, getattr(proposal, "_family", None), mesh
        steps = as_count(steps, "steps", 1)
        settings = Settings(pairs, steps, float(defensive), *options, bar.is_shown)
        open_bars[:] = [bar]
        if over is None:
            tuned, n_nonfinite = tuned_single(task, key_data, settings)
        else:
            inputs = given, over, features, network
            tuned, n_nonfinite = tuned_family(task, *inputs, key_data, settings)
        if bar.is_shown:
            jax.effects_barrier()
    if not is_traced(tuned.status) and (status := int(tuned.status)):
        if status & Status.INVALID_PARAMETER:
            problem.sampler.raise_if_invalid()
        warn(status, _ADVICE, n_nonfinite=int(n_nonfinite))
    return tuned


def _start(dist: Any, proposal: Any, has_controls: bool) -> Any:
    """The proposal to start from, if any."""
    law = converted(dist, "dist")
    if proposal is None and (default_proposal(law) is not None or not has_controls):
        proposal = usual_family(law)
    if isinstance(proposal, str):
        return NormalScores(dist, proposal)
    if proposal is not None or has_controls:
        return proposal
    if not as_target(law, None)._has_density:
        raise TypeError(
            "`dist` has no density, so it cannot be its own proposal. Name a family that moves the "
            'normals behind its draws, such as proposal="shift", or use jaxmc.auto.'
        )
    return dist
