"""Pictures of results. Each function draws on `ax`, or on new axes, and returns them.

It needs matplotlib: install `jaxmc[plot]`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._backend.pytrees import as_rows
from ._distributions.custom.rejection_loop import RejectionSampler
from ._distributions.interop.as_distribution import converted
from ._estimators.simulation import Simulation
from ._results.estimate import Estimate
from ._results.intervals import t_quantile
from ._results.tuned import Tuned
from ._runs.compare import Comparison
from .mcmc import Chains

__all__ = [
    "comparison",
    "convergence",
    "density",
    "envelope",
    "proposals",
    "traces",
    "tuning",
    "weights",
]

_GRID, _MOST_POINTS = 512, 4000
_EXACT: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1, "label": "exact"}


def convergence(
    estimates: Estimate | Mapping[str, Estimate],
    *,
    exact: float | None = None,
    index: int = 0,
    ax: Any = None,
) -> Any:
    """The running value of a result of `converge`, or of a dict of them, with its 95% band.

    `index` picks among the flattened values of `f`.
    """
    named = estimates if isinstance(estimates, Mapping) else {"estimate": estimates}
    if any(getattr(estimate, "history", None) is None for estimate in named.values()):
        raise TypeError("`estimates` must come from jaxmc.converge, which keeps a history.")
    ax = _axes(ax, xlabel="evaluations", ylabel="estimate", xscale="log")
    for name, estimate in named.items():
        n, value, stderr = estimate.history  # type: ignore[misc]
        value = _column(value, index)
        half = t_quantile(0.95, estimate._degrees_of_freedom) * _column(stderr, index)
        (line,) = ax.plot(n, value, label=name)
        ax.fill_between(
            n, value - half, value + half, color=line.get_color(), alpha=0.2, linewidth=0
        )
    if exact is not None:
        ax.axhline(exact, **_EXACT)
    ax.legend()
    return ax


def comparison(
    table: Comparison, *, exact: float | None = None, index: int = 0, ax: Any = None
) -> Any:
    """A box plot of each method's values over the replicates of `compare`."""
    ax = _axes(ax, ylabel="estimate")
    ax.boxplot([_column(estimate.value, index) for estimate in table.estimates.values()])
    ax.set_xticks(range(1, len(table.estimates) + 1), list(table.estimates))
    if exact is not None:
        ax.axhline(exact, **_EXACT)
        ax.legend()
    return ax


def proposals(f: Callable, dist: Any, proposal: Any, *, args: tuple = (), ax: Any = None) -> Any:
    """For a scalar draw: the target, |f| times it (the ideal proposal), and proposals.

    `proposal` is one law, or a dict of them such as `{"before": start, "after": tuned.proposal}`.
    """
    given = proposal if isinstance(proposal, Mapping) else {"proposal": proposal}
    named = {name: converted(law, "proposal") for name, law in given.items()}
    target = converted(dist, "dist")
    x = _grid(*(_draws(law) for law in (target, *named.values())))
    heights = np.exp(np.asarray(target.log_prob(x), float))
    sizes = np.abs(np.asarray(jax.vmap(lambda x: f(x, *args))(jnp.asarray(x)))).reshape(len(x), -1)
    mass = np.where(heights > 0, sizes.max(axis=1) * heights, 0)
    ax = _axes(ax, xlabel="x", ylabel="density")
    ax.plot(x, heights, color="black", label="target")
    ax.fill_between(
        x, mass / (np.trapezoid(mass, x) or 1), color="0.8", label="|f| × target, scaled"
    )
    for name, law in named.items():
        ax.plot(x, np.exp(law.log_prob(x)), linestyle="--", label=name)
    ax.legend()
    return ax


def tuning(tuned: Tuned, *, ax: Any = None) -> Any:
    """The variance at each step of `tune`'s descent, or the gain of each candidate of `auto`."""
    if tuned.gains:
        ax = _axes(ax, xlabel="predicted variance ratio over crude sampling", xscale="log")
        ax.barh(*zip(*sorted(tuned.gains.items(), key=lambda item: float(item[1])), strict=True))
        return ax
    ax = _axes(ax, xlabel="step", ylabel="variance", yscale="log")
    ax.plot(np.asarray(tuned.history).T)
    return ax


def weights(simulation: Simulation, *, ax: Any = None) -> Any:
    """The share of the weight, and of its square, that the heaviest draws of `simulate` carry.

    Sound weights rise from the lower left. A curve that starts high rests on a few draws.
    """
    ordered = np.sort(np.asarray(simulation.weights, float))[::-1]
    ranks = np.unique(np.geomspace(1, len(ordered), _GRID).round().astype(int))
    ax = _axes(ax, xlabel="heaviest draws", ylabel="share", xscale="log", ylim=(0, 1.02))
    for power, label in ((1, "of the weights"), (2, "of their squares")):
        sums = np.cumsum(ordered**power)
        ax.plot(ranks, sums[ranks - 1] / sums[-1], label=label)
    ax.plot(ranks, ranks / len(ordered), **_EXACT | {"label": "if all were equal"})
    ax.legend(title=f"effective size {simulation.ess:,.0f} of {simulation.n:,}")
    return ax


def envelope(key: Array, dist: Any, n: int = 500, *, ax: Any = None) -> Any:
    """The envelope of a scalar `Rejection` or `AdaptiveRejection`, with `n` candidates."""
    if not isinstance(dist, RejectionSampler) or dist.event_shape:
        raise TypeError("`dist` must be a Rejection or an AdaptiveRejection of single numbers.")
    first, second = jax.random.split(key)
    candidates = dist._candidates.sample(first, n).astype(float)
    x = jnp.asarray(_grid(np.asarray(candidates)))
    top = jnp.nanmax(dist._log_envelope(x))
    top = jnp.where(abs(top) > 30, top, 0)
    heights = jnp.exp(dist._log_envelope(candidates) - top) * jax.random.uniform(second, (n,))
    accepted = heights < jnp.exp(dist._log_target(candidates) - top)
    ax = _axes(ax, xlabel="x", ylabel="density, up to a constant", xlim=(x[0], x[-1]))
    ax.scatter(candidates[accepted], heights[accepted], s=8, label="accepted")
    ax.scatter(
        candidates[~accepted],
        heights[~accepted],
        s=12,
        marker="x",
        linewidths=0.7,
        label="rejected",
    )
    ax.plot(x, jnp.exp(dist._log_target(x) - top), color="black", label="target")
    ax.plot(x, jnp.exp(dist._log_envelope(x) - top), **_EXACT | {"label": "envelope"})
    ax.legend()
    return ax


def density(values: Any, *, exact: Any = None, bins: int = 60, ax: Any = None) -> Any:
    """A histogram of draws, or of a `Simulation` with its kernel estimate, and the law `exact`."""
    is_weighted = isinstance(values, Simulation)
    draws = np.ravel(values._numbers if is_weighted else values)
    masses = np.asarray(values._masses) if is_weighted else np.full(len(draws), 1 / len(draws))
    x, is_whole = _grid(draws), bool(np.all(draws == np.round(draws)))
    edges = np.linspace(x[0], x[-1], bins + 1)
    if is_whole:
        x = np.unique(np.round(x))
        edges = np.arange(x[0] - 0.5, x[-1] + 1.5, np.ceil((x[-1] - x[0] + 1) / (2 * bins)))
    ax = _axes(ax, xlabel="value", ylabel="probability" if is_whole else "density")
    ax.stairs(
        np.histogram(draws, edges, weights=masses)[0] / np.diff(edges),
        edges,
        fill=True,
        color="0.8",
        label="draws",
    )
    if is_weighted and not is_whole:
        ax.plot(x, values.density(x), label="kernel estimate")
    if exact is not None:
        ax.plot(x, np.exp(converted(exact, "exact").log_prob(x)), marker="o" * is_whole, **_EXACT)
    ax.legend()
    return ax


def traces(draws: Any, *, index: int = 0, ax: Any = None) -> Any:
    """Each chain's path, for a result of `mcmc.sample` or draws of shape `(chains, n, ...)`."""
    leaves = jax.tree.leaves(draws.draws if isinstance(draws, Chains) else draws)
    paths = np.dstack([np.reshape(leaf, (*leaf.shape[:2], -1)) for leaf in leaves])[..., index]
    steps = np.arange(0, paths.shape[1], -(-paths.shape[1] // _MOST_POINTS))
    ax = _axes(ax, xlabel="draw", ylabel="value")
    ax.plot(steps, paths[:, steps].T, linewidth=0.5, alpha=0.8)
    return ax


def _axes(ax: Any, **settings: Any) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("jaxmc.plot needs matplotlib: pip install matplotlib") from error
        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(**settings)
    return ax


def _column(tree: Any, index: int) -> np.ndarray:
    """One of the flattened values, along the leaves' first axis."""
    return as_rows(tree)[:, index].real


def _draws(law: Any) -> np.ndarray:
    if law._form.describe("shape") != ():
        raise ValueError("This picture needs draws that are single numbers.")
    return np.asarray(law.sample(jax.random.key(0), _MOST_POINTS), float)


def _grid(*samples: np.ndarray) -> np.ndarray:
    """Points across the bulk of all the samples. A heavy tail would leave the bulk too thin."""

    def ends(sample: np.ndarray) -> tuple[float, float]:
        least, low, high, most = np.nanquantile(sample.astype(float), [0.001, 0.05, 0.95, 0.999])
        return max(least, 2 * low - high), min(most, 2 * high - low)

    lows, highs = zip(*map(ends, samples), strict=True)
    return np.linspace(min(lows), max(highs), _GRID)
