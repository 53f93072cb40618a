"""Proposals for importance sampling: laws of normal scores, and defensive mixtures."""
