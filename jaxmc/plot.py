"""Pictures of results. Each function draws on `ax`, or on new axes, and returns them.

It needs matplotlib: install `jaxmc[plot]`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from ._backend.pytrees import PyTree, as_rows
from ._distributions.abilities.targets import as_target
from ._distributions.base.conversion import converted
from ._distributions.custom.rejection_loop import RejectionSampler
from ._estimators.simulation import Simulation
from ._results.estimate import Estimate
from ._results.indices import SobolIndices
from ._results.intervals import t_quantile
from ._results.rows import numbers_in
from ._results.tuned import Tuned
from ._runs.compare import Comparison
from ._tuning.family import TunedFamily
from ._tuning.ratios import variance_ratios
from .mcmc import Chains

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "comparison",
    "convergence",
    "density",
    "envelope",
    "histogram",
    "levels",
    "proposals",
    "sobol_indices",
    "traces",
    "tuning",
    "variance_ratio",
    "weights",
]

# A curve has this many points, which is about one for each pixel.
_GRID = 512
# More draws than this would only blacken a picture.
_MOST_POINTS = 4000
# More labels along an axis are turned, or they would overlap.
_MOST_LEVEL_LABELS = 8
# More chains would leave each too thin a lane.
_MOST_LANES = 8
_DASHED: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
_EXACT: dict[str, Any] = {**_DASHED, "label": "exact"}


def convergence(
    estimates: Estimate | Mapping[str, Estimate],
    *,
    exact: float | None = None,
    index: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The running value of an estimate, with its 95% band.

    Args:
        estimates: A result of `converge`, or a dict of them by name.
        exact: The true value, to draw as a line.
        index: Which of the flattened values of `f` to show.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxmc as mc
        >>> est = mc.converge(jax.random.key(0), abs, mc.Normal(0, 1), rtol=1e-3)
        >>> mc.plot.convergence(est, exact=0.7979).get_xlabel()
        'evaluations'
    """
    named = estimates if isinstance(estimates, Mapping) else {"estimate": estimates}
    if any(getattr(estimate, "history", None) is None for estimate in named.values()):
        raise TypeError("`estimates` must come from jaxmc.converge, which keeps a history.")
    ax = _axes(ax, xlabel="evaluations", ylabel="estimate", xscale="log")
    for name, estimate in named.items():
        n, value, stderr = estimate.history  # type: ignore[misc]
        value = _column(value, index)
        half = t_quantile(0.95, estimate._degrees_of_freedom) * _column(stderr, index)
        (line,) = ax.plot(n, value, label=_plain(name))
        ax.fill_between(
            n, value - half, value + half, color=line.get_color(), alpha=0.2, linewidth=0
        )
    if exact is not None:
        ax.axhline(exact, **_EXACT)
    ax.legend()
    return ax


def levels(estimate: Estimate, *, index: int = 0, ax: Axes | None = None) -> Axes:
    """The mean, the variance and the cost of each level of a multilevel run.

    The mean and the variance should fall along straight lines. If the variance falls faster than
    the cost of a draw rises, the fine levels are cheap.

    Args:
        estimate: A result of `multilevel`.
        index: Which of the flattened values of `f` to show.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxmc as mc
        >>> def level(number):
        ...     return lambda z: z * z / 4**number, mc.Normal(0, 1)
        >>> mc.plot.levels(mc.multilevel(jax.random.key(0), level, rtol=0.03)).get_xlabel()
        'level'
    """
    table = getattr(estimate, "levels", None)
    if table is None:
        raise TypeError("`estimate` must come from jaxmc.multilevel, which keeps its levels.")
    numbers = np.arange(len(table.n))
    ax = _axes(ax, xlabel="level", ylabel="size", yscale="log", xticks=numbers)
    curves = {
        "cost of all draws": table.n * table.cost,
        "cost of one draw": table.cost,
        "|mean|": abs(_column(table.mean, index)),
        "variance": _column(table.variance, index),
    }
    for label, curve in curves.items():
        ax.plot(numbers, np.where(curve > 0, curve, np.nan), marker="o", label=label)
    _legend_above(ax)
    return ax


def comparison(
    table: Comparison, *, exact: float | None = None, index: int = 0, ax: Axes | None = None
) -> Axes:
    """A box plot of each method's values over the replicates of `compare`.

    Args:
        table: A result of `compare`.
        exact: The true value, to draw as a line.
        index: Which of the flattened values of `f` to show.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxmc as mc
        >>> methods = {"crude": lambda key: mc.estimate(key, abs, mc.Normal(0, 1), 4096)}
        >>> mc.plot.comparison(mc.compare(jax.random.key(0), methods)).get_ylabel()
        'estimate'
    """
    ax = _axes(ax, ylabel="estimate")
    ax.boxplot([_column(estimate.value, index) for estimate in table.estimates.values()])
    ax.set_xticks(range(1, len(table.estimates) + 1), list(map(_plain, table.estimates)))
    if exact is not None:
        ax.axhline(exact, **_EXACT)
        ax.legend()
    return ax


def proposals(
    f: Callable, dist: Any, proposal: Any, *, args: tuple = (), ax: Axes | None = None
) -> Axes:
    """The density of the target, |f| times it (the ideal proposal), and those of proposals.

    In two dimensions the ideal proposal is shaded, under the draws of each proposal.

    Args:
        f: A function of one draw.
        dist: The target, whose draws have one number or two.
        proposal: One law, or a dict of them such as `{"before": start, "after": tuned.proposal}`.
        args: A tuple of further arguments for `f`.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxmc as mc
        >>> mc.plot.proposals(lambda z: z > 3, mc.Normal(0, 1), mc.Normal(3, 1)).get_ylabel()
        'density'
    """
    given = proposal if isinstance(proposal, Mapping) else {"proposal": proposal}
    named = {name: converted(law, "proposal") for name, law in given.items()}
    target = converted(dist, "dist")
    if any(law.event_shape != target.event_shape for law in named.values()):
        raise ValueError(
            f"Each `proposal` must have draws of shape {target.event_shape}, as `dist`."
        )
    if target.event_shape == (2,):
        return _proposals_in_a_plane(lambda x: f(x, *args), target, named, ax)
    if target.event_shape:
        raise ValueError("This picture needs draws of one number or two.")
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
        ax.plot(x, np.exp(law.log_prob(x)), linestyle="--", label=_plain(name))
    ax.legend()
    return ax


def _proposals_in_a_plane(f: Callable, target: Any, named: dict, ax: Axes | None) -> Axes:
    count = _MOST_POINTS // max(len(named), 2)
    samples = {name: law.sample(jax.random.key(0), count) for name, law in named.items()}
    own = [target.sample(jax.random.key(1), count)] if target._is_normalised else []
    rows = [np.asarray(target._form.absorb(x, "x"), float) for x in (*samples.values(), *own)]
    x, y = (_grid(*(draws[:, axis] for draws in rows))[::2] for axis in range(2))
    points = jnp.asarray(np.reshape(np.meshgrid(x, y), (2, -1)), float)
    values = jax.vmap(lambda point: ravel_pytree(f(target._form.present(point)))[0], 1)(points)
    logs = np.asarray(as_target(target, target._form)._density()(points), float)
    sizes = np.nan_to_num(abs(np.asarray(values)).max(axis=1) * np.exp(logs - np.nanmax(logs)))
    leaves = jax.tree.leaves_with_path(target._form.present(points[:, 0]))
    names = [f"x{jax.tree_util.keystr(path)}" for path, _ in leaves]
    names = names if len(names) == 2 else [f"{names[0]}[{index}]" for index in range(2)]
    ax = _axes(
        ax, xlabel=_plain(names[0]), ylabel=_plain(names[1]), xlim=x[[0, -1]], ylim=y[[0, -1]]
    )
    shading = ax.pcolormesh(x, y, sizes.reshape(len(y), -1), cmap="Greys", rasterized=True)
    ax.figure.colorbar(shading, ax=ax, ticks=[], label="|f| × target")
    for name, draws in zip(named, rows, strict=False):
        ax.scatter(draws[:, 0], draws[:, 1], s=3, alpha=0.4, linewidths=0, label=_plain(name))
    ax.legend(markerscale=4)
    return ax


def tuning(tuned: Tuned | TunedFamily, *, ax: Axes | None = None) -> Axes:
    """The variance at each step of `tune`'s descent, or the gain of each candidate of `auto`.

    Args:
        tuned: A result of `tune`, or the `tuned` of an estimate from `auto`.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxmc as mc
        >>> tuned = mc.tune(jax.random.key(0), lambda z: z > 5, mc.Normal(0, 1))
        >>> mc.plot.tuning(tuned).get_ylabel()
        'variance'
    """
    if isinstance(tuned, Tuned) and tuned.gains:
        ax = _axes(ax, xlabel="predicted variance ratio over crude sampling", xscale="log")
        ax.barh(*zip(*sorted(tuned.gains.items(), key=lambda item: float(item[1])), strict=True))
        return ax
    label = "variance" if isinstance(tuned, Tuned) else "relative variance"
    ax = _axes(ax, xlabel="step", ylabel=label, yscale="log")
    ax.plot(np.asarray(tuned.history).T)
    return ax


def variance_ratio(
    key: Array, f: Callable, tuned: TunedFamily, args: tuple, *, ax: Axes | None = None
) -> Axes:
    """The variance of crude sampling over that of a tuned family, along one or two arguments.

    Args:
        key: A JAX PRNG key, for a short run at each point. A flagged point is left out.
        f: The function that was tuned for.
        tuned: A result of `tune` with `over`.
        args: Those of a member, with a vector of values in place of one or two numbers.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes, with a curve for one argument and a map for two.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> f, key = lambda z, level: z > level, jax.random.key(0)
        >>> tuned = mc.tune(key, f, mc.Normal(), over=(mc.Uniform(0, 6),), proposal="shift")
        >>> mc.plot.variance_ratio(key, f, tuned, (jnp.linspace(0, 6, 13),)).get_xlabel()
        'level'
    """
    if not isinstance(tuned, TunedFamily):
        raise TypeError("`tuned` must come from jaxmc.tune with `over`.")
    axes, ratios = variance_ratios(key, f, tuned, args)
    (name, x), *others = axes.items()
    if not others:
        ax = _axes(ax, xlabel=_plain(name), ylabel="variance ratio", yscale="log")
        ax.plot(x, ratios, marker=".")
        ax.axhline(1, **_DASHED)
        return ax
    ax = _axes(ax, xlabel=_plain(name), ylabel=_plain(others[0][0]))
    mesh = ax.pcolormesh(x, others[0][1], ratios.T, norm="log")
    ax.figure.colorbar(mesh, ax=ax, label="variance ratio")
    return ax


def weights(simulation: Simulation, *, ax: Axes | None = None) -> Axes:
    """The share of the weight, and of its square, that the heaviest draws of `simulate` carry.

    Sound weights rise from the lower left. A curve that starts high rests on a few draws.

    Args:
        simulation: A result of `simulate`.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxmc as mc
        >>> draws = mc.simulate(jax.random.key(0), abs, mc.Normal(0, 1), 1000, proposal=mc.Cauchy())
        >>> mc.plot.weights(draws).get_xlabel()
        'heaviest draws'
    """
    ordered = np.sort(np.asarray(simulation.weights, float))[::-1]
    ranks = np.unique(np.geomspace(1, len(ordered), _GRID).round().astype(int))
    ax = _axes(ax, xlabel="heaviest draws", ylabel="share", xscale="log", ylim=(0, 1.02))
    for power, label in ((1, "of the weights"), (2, "of their squares")):
        sums = np.cumsum(ordered**power)
        ax.plot(ranks, sums[ranks - 1] / sums[-1], label=label)
    ax.plot(ranks, ranks / len(ordered), **_DASHED, label="if all were equal")
    ax.legend(title=f"effective size {simulation.ess:,.0f} of {simulation.n:,}")
    return ax


def envelope(key: Array, dist: Any, n: int = 500, *, ax: Axes | None = None) -> Axes:
    """The envelope of a rejection sampler, with accepted and rejected candidates.

    Args:
        key: A JAX PRNG key.
        dist: A `Rejection` or an `AdaptiveRejection` of single numbers.
        n: The number of candidates to show.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxmc as mc
        >>> law = mc.Rejection(mc.Normal(0, 1).log_prob, mc.Laplace(0, 1))
        >>> mc.plot.envelope(jax.random.key(0), law).get_xlabel()
        'x'
    """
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
    ax.plot(x, jnp.exp(dist._log_envelope(x) - top), **_DASHED, label="envelope")
    ax.legend()
    return ax


def density(values: Any, *, exact: Any = None, bins: int = 60, ax: Axes | None = None) -> Axes:
    """A histogram of draws.

    Args:
        values: An array of draws, or a `Simulation`, which also gets its kernel estimate.
        exact: A law whose density to draw over the histogram.
        bins: The number of bins.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxmc as mc
        >>> draws = mc.Normal(0, 1).sample(jax.random.key(0), 4000)
        >>> mc.plot.density(draws, exact=mc.Normal(0, 1)).get_ylabel()
        'density'
    """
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


def histogram(simulation: Simulation, edges: Any, *, ax: Axes | None = None) -> Axes:
    """The probability of each bin, with its 95% interval.

    Args:
        simulation: A result of `simulate`.
        edges: Increasing numbers, one more than the bins. A bin with no end is left out.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxmc as mc
        >>> draws = mc.simulate(jax.random.key(0), abs, mc.Normal(0, 1), 4000)
        >>> mc.plot.histogram(draws, [0, 0.5, 1, 1.5, 2]).get_ylabel()
        'probability of the bin'
    """
    if not isinstance(simulation, Simulation):
        raise TypeError(
            "`simulation` must come from jaxmc.simulate. Give it, and not its histogram."
        )
    edges = np.asarray(edges, float)
    edges = edges[np.isfinite(edges)] if edges.ndim == 1 else edges
    bins, middles = simulation.histogram(edges), edges[:-1] + np.diff(edges) / 2
    ax = _axes(ax, xlabel="value", ylabel="probability of the bin")
    ax.stairs(np.asarray(bins.value), edges, fill=True, color="0.8")
    ax.vlines(middles, *bins.interval(), color="C0", label="95% interval")
    if (are_flagged := np.asarray(bins.flags) != 0).any():
        ax.plot(middles[are_flagged], bins.value[are_flagged], "C3x", label="flagged")
    _legend_above(ax)
    return ax


def sobol_indices(indices: SobolIndices, *, ax: Axes | None = None) -> Axes:
    """A pair of bars for each input: its first-order and total index, with their 95% intervals.

    Args:
        indices: A result of `sobol_indices`. With several values of `f`, each gets its own bars.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import jax, jax.numpy as jnp, jaxmc as mc
        >>> found = mc.sobol_indices(jax.random.key(0), jnp.prod, mc.Uniform([0, 1], 2), 2**12)
        >>> mc.plot.sobol_indices(found).get_ylabel()
        'share of the variance'
    """
    if not isinstance(indices, SobolIndices):
        raise TypeError("`indices` must come from jaxmc.sobol_indices.")
    ax = _axes(ax, xlabel="input", ylabel="share of the variance")
    for shift, label, estimate in (
        (-0.2, "first-order", indices.first),
        (0.2, "total", indices.total),
    ):
        names, *numbers = zip(*numbers_in(estimate.value, *estimate.interval()), strict=True)
        value, lower, upper = np.array(numbers, float)
        places = np.arange(len(names))
        ax.bar(places + shift, value, 0.4, yerr=abs(np.array([lower, upper]) - value), label=label)
    ax.set_xticks(places, list(map(_plain, names)), rotation=90 * (len(names) > _MOST_LEVEL_LABELS))
    _legend_above(ax)
    return ax


def traces(draws: Any, *, index: int = 0, ax: Axes | None = None) -> Axes:
    """The path of each of the first eight Markov chains, one below the other on the same scale.

    Args:
        draws: A result of `mcmc.sample`, or draws of shape `(chains, n, ...)`.
        index: Which of the flattened numbers in a state to show.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.

    Example:
        >>> import jax, jaxmc as mc
        >>> len(mc.plot.traces(jax.random.normal(jax.random.key(0), (4, 100))).lines)
        4
    """
    leaves = jax.tree.leaves(draws.draws if isinstance(draws, Chains) else draws)
    paths = np.dstack([np.reshape(leaf, (*leaf.shape[:2], -1)) for leaf in leaves])[..., index]
    steps = np.arange(0, paths.shape[1], -(-paths.shape[1] // _GRID))
    # Each chain gets a lane of its own, since one would hide the others.
    paths, ax = paths[:_MOST_LANES], _axes(ax, xlabel="draw", ylabel="value, for each chain")
    low, high = np.nanmin(paths), np.nanmax(paths)
    lanes = np.arange(len(paths))[::-1] * (1.3 * (high - low) or 1)
    ax.plot(steps, paths[:, steps].T + lanes, linewidth=0.7)
    marks = low + (high - low) * np.array([0.1, 0.9])
    ax.set_yticks((lanes[:, None] + marks).ravel(), [f"{x:.3g}" for x in marks] * len(paths))
    return ax


def _axes(ax: Axes | None, **settings: Any) -> Axes:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("jaxmc.plot needs matplotlib: pip install matplotlib") from error
        ax = pyplot.subplots(layout="constrained")[1]
    ax.set(**settings)
    return ax


def _plain(name: Any) -> Any:
    """A user's name, which matplotlib must not read as a formula."""
    return name if name is None else str(name).replace("$", r"\$")


def _legend_above(ax: Axes) -> None:
    """In room that is added over the data, which fill the axes."""
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(np.array(ax.get_ylim()))
    ax.set_ylim(*scale.inverted().transform(np.array([low, high + (high - low) / 4])))
    ax.legend(loc="upper center", ncols=2)


def _column(tree: PyTree, index: int) -> np.ndarray:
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
