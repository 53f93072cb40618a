"""A NumPyro model as a prior on its latent sites, and a likelihood.

A site of a family that jaxmc has is drawn by inversion, given its parents. So a hierarchical model
is searched in its non-centred form. For any other site, the scores are its unconstrained values
under NumPyro's bijection, and have a density of their own.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._backend.pytrees import pytree, static
from ..._backend.xla.fusion import fusion_barrier
from ..._streams.normals import log_standard_normal, normal_point, standard_normal
from ..._streams.stream import independent_points, pilot_stream, start
from ..._tracing.form import Entry, Form
from ..._tracing.traced import Traced, trace, trace_scalar
from ..abilities.scores import largest_score_of, score_sampler
from ..base.distribution import Distribution
from ..base.drawable import PILOT_DRAWS, BatchFunction, Bound, Truth
from ..combinators.truncated import Truncated
from ..families.bernoulli import Bernoulli
from ..families.categorical import Categorical
from ..families.dirichlet import Dirichlet
from ..families.uniform import Uniform
from .from_jax_libraries import from_jax_library

# The usual priors of a scale, as quantiles of the lower tail and of the upper one. As `Truncated`
# laws they would take several times as long to compile.
_HALVES = {
    "HalfNormal": (lambda p: math.sqrt(2) * lax.erf_inv(p), lambda p: -standard_normal(p / 2)),
    "HalfCauchy": (lambda p: jnp.tan(math.pi / 2 * p), lambda p: 1 / jnp.tan(math.pi / 2 * p)),
}


class _Site(NamedTuple):
    entry: Entry
    largest_scores: np.ndarray
    """How far each of its normal scores is followed."""
    is_inverted: bool


def _unwrapped(law: Any) -> Any:
    while type(law).__name__ in ("Independent", "ExpandedDistribution"):
        law = law.base_dist
    return law


def _own_law(law: Any) -> Distribution | None:
    """jaxmc's law with the same draws, if there is one; or a uniform stand-in for `_HALVES`."""
    shape, law = law.shape(), _unwrapped(law)
    name = type(law).__name__
    if name in _HALVES:
        return Uniform(jnp.zeros(shape), 1)
    if name in ("BernoulliProbs", "BernoulliLogits"):
        return Bernoulli(jnp.broadcast_to(law.probs, shape))
    if name in ("CategoricalProbs", "CategoricalLogits") and not shape:
        return Categorical(law.probs)
    if name == "Dirichlet" and len(shape) == 1:
        return Dirichlet(law.concentration)
    if name.endswith("TruncatedDistribution") and (base := _own_law(law.base_dist.expand(shape))):
        return Truncated(base, getattr(law, "low", -math.inf), getattr(law, "high", math.inf))
    own = from_jax_library(law)
    if own is None or own.event_shape == shape:
        return own
    return None if law.event_shape else jax.tree.map(lambda x: jnp.broadcast_to(x, shape), own)


def _bijection(law: Any) -> Any:
    from numpyro.distributions import biject_to

    return biject_to(law.support)


def _run(call: Callable[[], Any], value_of: Callable[[dict], Any]) -> dict[str, dict]:
    """The sample sites of the model, when `value_of` gives each latent one its value."""
    from numpyro import handlers

    def substitute(site: dict) -> Any:
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"The plate {site['name']!r} subsamples, and the evidence needs all the data. "
                "Leave out its `subsample_size`."
            )
        return value_of(site) if site["type"] == "sample" and not site["is_observed"] else None

    sites = handlers.trace(handlers.substitute(call, substitute_fn=substitute)).get_trace()
    return {name: site for name, site in sites.items() if site["type"] == "sample"}


def _law_of(site: dict) -> Any:
    return site["fn"].expand_by(site["kwargs"].get("sample_shape") or ())


def _describe(site: dict) -> _Site:
    law = _law_of(site)
    if type(site["fn"]).__name__ == "MaskedDistribution":
        raise ValueError(
            f"The latent site {site['name']!r} is masked, so it has no proper prior and the model "
            "no evidence. Leave the missing readings out of the data instead of using `obs_mask`."
        )
    own = _own_law(law) if site["scale"] is None else None
    if own is not None:
        entry = Entry(law.shape(), "discrete", "index") if law.is_discrete else Entry(law.shape())
        return _Site(entry, np.broadcast_to(largest_score_of(own), own._point_dimension), True)
    if law.is_discrete:
        raise TypeError(
            f"The latent site {site['name']!r} is discrete, and only Bernoulli, Poisson and single "
            "Categorical sites can be. Sum it out of the model, as MixtureSameFamily does."
        )
    size = math.prod(_bijection(law).inverse_shape(law.shape()))
    return _Site(Entry(law.shape()), np.full(size, np.inf), False)


def _value_at(site: dict, described: _Site, z: Array) -> Array:
    law = _law_of(site)
    if not described.is_inverted:
        return _bijection(law)(z.reshape(_bijection(law).inverse_shape(law.shape())))
    if quantiles := _HALVES.get(type(_unwrapped(law)).__name__):
        point = normal_point(z).reshape(law.shape())
        lower, upper = (quantile(abs(point)) for quantile in quantiles)
        return _unwrapped(law).scale * jnp.where(point > 0, lower, upper)
    own = _own_law(law)
    assert own is not None
    # Its parameters may differ from draw to draw, so it is set up for a single one.
    x = score_sampler(own, 1)(z[:, None, None])[..., 0, 0]
    return x.astype(int) if law.is_discrete else x


def _latent_sites(call: Callable[[], Any]) -> dict[str, _Site]:
    sites: dict[str, _Site] = {}

    def value_of(site: dict) -> Array:
        described = sites[site["name"]] = _describe(site)
        return jnp.ones(described.entry.shape, int if site["fn"].is_discrete else float)

    values = jax.eval_shape(
        lambda: {n: s["value"] for n, s in _run(call, value_of).items() if n in sites}
    )
    for name, site in sites.items():
        # A scan shows a site for one step, and then stacks the values of all its steps.
        if values[name].shape != site.entry.shape:
            raise ValueError(
                f"The latent site {name!r} lies inside a scan. Sample the noise of all the steps "
                "as one site before the scan, and scan over that."
            )
    if not sites:
        raise ValueError("The model has no latent site, so there is nothing to integrate over.")
    return sites


def _log_density(site: dict) -> Array:
    logs = site["fn"].log_prob(site["value"])
    return jnp.sum(logs if site["scale"] is None else site["scale"] * logs)


def _log_prior(call: Callable[[], Any], values: dict) -> Array:
    sites = _run(call, lambda site: values[site["name"]]).values()
    latent = [site for site in sites if not site["is_observed"]]
    is_inside = jnp.array([jnp.all(site["fn"].support(site["value"])) for site in latent]).all()
    return jnp.where(is_inside, sum(map(_log_density, latent)), -jnp.inf)


def _log_score_density(site: dict, described: _Site, z: Array) -> Array:
    if described.is_inverted:
        return -jnp.sum(z * z + math.log(2 * math.pi)) / 2
    bijection = _bijection(site["fn"])
    z = z.reshape(bijection.inverse_shape(described.entry.shape))
    logs = _log_density(site) + jnp.sum(bijection.log_abs_det_jacobian(z, site["value"]))
    # Far out, a value rounds onto the edge of its support.
    return jnp.where(jnp.isfinite(logs), logs, -jnp.inf)


def _bound(model: Callable, args: tuple, kwargs: dict) -> functools.partial:
    if not callable(model):
        raise TypeError(f"`model` must be a function that calls numpyro.sample; got {model!r}.")
    return functools.partial(model, *args, **kwargs)


class ModelLikelihood:
    def __init__(self, model: Callable, args: tuple, kwargs: dict) -> None:
        self.call = _bound(model, args, kwargs)

    def __call__(self, values: dict) -> Array:
        sites = _run(self.call, lambda site: values[site["name"]]).values()
        return sum((_log_density(site) for site in sites if site["is_observed"]), jnp.zeros(()))

    def __repr__(self) -> str:
        return "the observed sites"


@pytree
class ModelPrior(Distribution):
    call: functools.partial = static()
    form: Form = static()

    def __init__(self, model: Callable, args: tuple, kwargs: dict) -> None:
        call = _bound(model, args, kwargs)
        entries = {name: site.entry for name, site in _latent_sites(call).items()}
        leaves, structure = jax.tree.flatten(entries, is_leaf=lambda node: isinstance(node, Entry))
        vars(self).update(call=call, form=Form(tuple(leaves), structure))

    def __repr__(self) -> str:
        return f"the sites {self.form.describe('shape')}"

    @property
    def _form(self) -> Form:
        return self.form

    @property
    def _point_dimension(self) -> int:
        return sum(len(site.largest_scores) for site in _latent_sites(self.call).values())

    def _sampler(self, count: int) -> BatchFunction:
        return self._as_target(None)._sampler(count)

    def _density(self) -> BatchFunction:
        return self._as_target(None)._density()

    def _as_target(self, form: Form | None) -> Distribution:
        sites = _latent_sites(self.call)
        ends = np.cumsum([len(site.largest_scores) for site in sites.values()])

        def at_scores(z: Array) -> dict[str, tuple[dict, _Site, Array]]:
            scores = dict(zip(sites, jnp.split(z, ends[:-1]), strict=True))
            found = _run(self.call, lambda s: _value_at(s, sites[s["name"]], scores[s["name"]]))
            return {name: (found[name], sites[name], scores[name]) for name in sites}

        def draw(z: Array) -> Array:
            values = {name: site["value"] for name, (site, *_) in at_scores(z).items()}
            return self.form.absorb(values, "model")

        def log_score_density(z: Array) -> Any:
            return sum(_log_score_density(*site) for site in at_scores(z).values())

        scores = Form((Entry((int(ends[-1]),)),))
        is_inverted = all(site.is_inverted for site in sites.values())
        return TracedModelPrior(
            trace(draw, "model", scores, ()),
            trace_scalar(functools.partial(_log_prior, self.call), "model", self.form),
            None if is_inverted else trace_scalar(log_score_density, "model", scores),
            self.form,
            tuple(np.concatenate([site.largest_scores for site in sites.values()]).tolist()),
        )


@pytree
class TracedModelPrior(Distribution):
    draw: Traced
    """From normal scores to the sites' values."""
    log_density: Traced
    log_score_density: Traced | None
    """None if the scores are standard normal."""
    form: Form = static()
    largest_scores: tuple[float, ...] = static()
    _has_kinked_density = True

    @property
    def _name(self) -> str:
        return "NumPyro model"

    @property
    def _form(self) -> Form:
        return self.form

    @property
    def _point_dimension(self) -> int:
        return len(self.largest_scores)

    @property
    def _largest_normal_score(self) -> np.ndarray:
        return np.array(self.largest_scores)

    def _map_bounds(self, function: Callable[[Array], Any]) -> "TracedModelPrior":
        return self

    def _covers(self, low: Bound, high: Bound) -> Truth:
        return False

    def _normal_score_density(self, holds_draws: bool = False) -> BatchFunction:
        density = self.log_score_density
        return log_standard_normal if density is None else lambda z: density(z)[0]

    def _pilot_draws(self, count: int = PILOT_DRAWS) -> Array:
        points = independent_points(pilot_stream(), start(), self._point_dimension, count // 2)
        return self.draw(standard_normal(points).reshape(-1, count))

    def _from_normal_scores(self, count: int) -> BatchFunction:
        return lambda z: self.draw(z.reshape(len(z), -1)).reshape(-1, *z.shape[1:])

    def _sampler(self, count: int) -> BatchFunction:
        if self.log_score_density is not None:
            raise TypeError("jaxmc cannot draw from this model's prior. Use numpyro's Predictive.")
        to_draws = self._from_normal_scores(count)
        return lambda points: to_draws(fusion_barrier(standard_normal, points))

    def _density(self) -> BatchFunction:
        return lambda x: self.log_density(x)[0]
