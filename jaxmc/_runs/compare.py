"""Several methods side by side, over many keys."""

import dataclasses
import time
from collections.abc import Callable, Mapping

import jax
import numpy as np
from jax import Array

from .._backend.arguments import as_count, is_traced
from .._backend.pytrees import as_rows
from .._results.estimate import Estimate
from .._results.printing import format_number
from .._streams.stream import key_data_of

_HEADINGS = (
    "method",
    "value ± stderr",
    "spread",
    "variance ratio",
    "seconds",
    "at equal time",
    "flagged",
)
# A fast method is timed repeatedly, for this long or this many times, and its best time counts.
_SECONDS_OF_TIMING = 0.2
_MOST_TIMINGS = 5


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` measured. It prints as a table, whose ratios are to the first method.

    Attributes:
        estimates: For each method, an `Estimate` with the replicates along a first axis.
        seconds: For each method, the time of one replicate, without compilation.

    Example:
        >>> import jax, jaxmc as mc
        >>> methods = {"crude": lambda key: mc.estimate(key, abs, mc.Normal(0, 1), 4096)}
        >>> table = mc.compare(jax.random.key(0), methods)
        >>> print(f"{table.estimates['crude'].value.mean():.2f}", table.seconds["crude"] > 0)
        0.80 True
    """

    estimates: dict[str, Estimate]
    seconds: dict[str, float]

    def __repr__(self) -> str:
        rows, first = [_HEADINGS], None
        for name, estimate in self.estimates.items():
            values, errors = (as_rows(x) for x in (estimate.value, estimate.stderr))
            spreads = np.std(values.astype(np.result_type(values, float)), axis=0, ddof=1)
            typical = np.sqrt(np.mean(np.square(errors.astype(float)), axis=0))
            costs = np.square(spreads) * np.array([[float(estimate.n)], [self.seconds[name]]])
            first = costs if first is None else first
            with np.errstate(all="ignore"):
                ratios = first / costs
            for entry, mean in enumerate(values.mean(axis=0, dtype=np.result_type(values, float))):
                cells = (
                    name if values.shape[1] == 1 else f"{name} [{entry}]",
                    format_number(mean, typical[entry]),
                    f"{spreads[entry]:.2g}",
                    _ratio(ratios[0, entry]),
                    f"{self.seconds[name]:.2g}",
                    _ratio(ratios[1, entry]),
                    f"{1 - np.mean(np.asarray(estimate.ok)):.0%}",
                )
                rows.append(cells)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        )


def compare(
    key: Array, methods: Mapping[str, Callable[[Array], Estimate]], *, replicates: int = 100
) -> Comparison:
    """Run each method on many keys in one `vmap`, and time it. Print the result for a table.

    The table has the mean value with one run's typical standard error, and the spread over the
    runs, which that error should match. The ratios come from the spreads, at equal `n` and at equal
    time; with 100 replicates they are good to about 20%.

    Args:
        key: A JAX PRNG key.
        methods: Names, and for each a function from a key to an `Estimate`.
        replicates: The number of keys.

    Returns:
        A `Comparison`.

    Example:
        >>> import jax, jaxmc as mc
        >>> def method(points):
        ...     return lambda key: mc.estimate(key, abs, mc.Normal(0, 1), 4096, points=points)
        >>> methods = {"crude": method(mc.IID()), "Sobol": method(mc.Sobol())}
        >>> table = mc.compare(jax.random.key(0), methods)
        >>> table.estimates["Sobol"].value.shape
        (100,)
    """
    if is_traced(key_data_of(key)):
        raise TypeError("`compare` measures time, so it cannot run under jit or vmap.")
    if not isinstance(methods, Mapping) or not methods or not all(map(callable, methods.values())):
        raise TypeError(
            "`methods` must be a dict from names to functions of a key, such as "
            f'{{"crude": lambda key: jaxmc.estimate(key, f, dist, 1e4)}}; got {methods!r}.'
        )
    keys = jax.random.split(key, as_count(replicates, "replicates", 2))
    estimates, seconds, shapes = {}, {}, set()
    for name, method in methods.items():
        run = jax.jit(jax.vmap(method))
        estimates[str(name)] = estimate = jax.block_until_ready(run(keys))
        if not isinstance(estimate, Estimate):
            raise TypeError(f"`methods[{name!r}]` must return a jaxmc Estimate.")
        shapes.add(as_rows(estimate.value).shape)
        times: list[float] = []
        while sum(times) < _SECONDS_OF_TIMING and len(times) < _MOST_TIMINGS:
            started = time.perf_counter()
            jax.block_until_ready(run(keys))
            times.append(time.perf_counter() - started)
        seconds[str(name)] = min(times) / len(keys)
    if len(shapes) > 1:
        raise ValueError("The `methods` give different numbers of values. Compare like with like.")
    return Comparison(estimates, seconds)


def _ratio(ratio: float) -> str:
    return f"{float(f'{ratio:.3g}'):,g}"
