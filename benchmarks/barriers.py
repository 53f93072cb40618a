"""Options on a geometric Brownian motion that are watched on a few dates, priced by quadrature."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

# Gauss-Legendre nodes in each panel, which is one step's deviation wide.
_NODES = 8


class Market(NamedTuple):
    spot: float = 100.0
    rate: float = 0.05
    volatility: float = 0.2
    years: float = 1.0


def knock_out_call(market: Market, strike, low, high, dates) -> np.ndarray:
    """The price, delta and gamma of a call that dies if it is outside the bounds on any date."""
    spot, rate, volatility, years = market
    drift, deviation = (
        (rate - volatility**2 / 2) * years / dates,
        volatility * (years / dates) ** 0.5,
    )
    reach = np.exp(9 * volatility * years**0.5)
    ends = np.log([max(low, spot / reach), strike, min(high, spot * reach)])
    edges = [np.linspace(a, b, int((b - a) / deviation) + 2) for a, b in (ends[:2], ends[1:])]
    edges = np.unique(np.concatenate(edges))
    nodes, weights = special.roots_legendre(_NODES)
    x = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    weights = (np.diff(edges)[:, None] * weights / 2).ravel()

    step = stats.norm.pdf(x, x[:, None] + drift, deviation) * weights
    values = np.exp(-rate * years) * np.maximum(np.exp(x) - strike, 0)
    for _ in range(dates - 1):
        values = step @ values
    z = (x - np.log(spot) - drift) / deviation
    terms = stats.norm.pdf(z) / deviation * weights * values
    slope, bend = terms @ z / deviation, terms @ (z * z - 1) / deviation**2
    return np.array([terms.sum(), slope / spot, (bend - slope) / spot**2])
