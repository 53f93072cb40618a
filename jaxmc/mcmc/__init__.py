"""Markov chains and annealing, for targets known up to a constant and for discrete spaces."""

from ._annealing import Annealed, Boltzmann, anneal
from ._estimate import estimate
from ._gibbs import Gibbs
from ._hastings import MetropolisHastings
from ._sample import Chains, sample
from ._walks import Langevin, RandomWalk

__all__ = [
    "Annealed",
    "Boltzmann",
    "Chains",
    "Gibbs",
    "Langevin",
    "MetropolisHastings",
    "RandomWalk",
    "anneal",
    "estimate",
    "sample",
]
