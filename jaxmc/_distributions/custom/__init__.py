"""Laws that are given by a user's function: a quantile, a CDF or a log density."""
