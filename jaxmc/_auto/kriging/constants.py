"""Every constant of active learning. None can bias an estimate: fresh evaluations correct it.

They were set by trial on the twelve failure probabilities of `benchmarks/few_calls.py`.
"""

# The budget

FEWEST_CALLS = 100
"""With fewer, too few would be left to check the surrogate."""
LEARNING_SHARE = 2 / 3
"""The share of `n` that trains the surrogate. The rest corrects it."""
MOST_TRAINING, TRAINING_A_DIMENSION, LARGEST_TRAINING = 360, 5, 800
"""It takes no more than the first, or the second for each dimension up to the third. The time
grows as the cube."""
ROUNDS, FIRST_ROUNDS = 11, 2
"""The training points come in so many batches, of which the first few only fill the space."""
WARP_ROUNDS = (2, 5, 9)
"""Before these batches, every warp of the score is tried."""

# The process

FARTHEST = 8.5
"""No training point has a larger normal score."""
TABLE_NODES, LARGEST_INPUT = 1025, 100.0
"""The inputs are tabulated on so many normal scores, and cut off at so many of their deviations."""
DIRECTIONS, DIRECTION_POINTS = 3, 32
"""The kernel also sees so many principal directions of the gradients, at the latest points."""
JITTER = 1e-11
"""Each part of the kernel has so much noise of its own, which keeps the matrix positive."""
LOG_VARIANCES, LOG_INVERSE_LENGTHS = (-28.0, 10.0), (-8.0, 2.0)
"""The bounds of the parameters, for values of unit variance."""
USUAL_LENGTH, LENGTH_DOUBT, LENGTH_SPREAD = 4.0, 2.0, 1.2
"""The prior of a length, and the deviations of its log: about that, and about the other inputs'."""
FIT_STEPS = 20
"""Steps of L-BFGS in each round, from the last round's parameters."""
FIT_POINTS, FIT_POINTS_A_DIMENSION = 200, 4
"""The parameters are fitted to the larger of these numbers of points."""
WARP_MARGIN = 3.0
"""A warp must raise the log likelihood by so much to replace the one in use."""

# Choosing points

FIRST_DISTANCES = 1.0, 7.0
"""The first points lie as far out as failures do whose reliability index is in this range."""
OPTIMISM = 2.0
"""The search covers where the score would fail, if it were so many deviations higher."""
SEARCH_ROUNDS, SEARCH_BATCH, SEARCH_MODES = 12, 384, 8
"""The size of that search, in each round."""
MANY_INPUTS, SHORT_SEARCH = 40, (8, 256)
"""In more dimensions the search has these rounds and this batch, since it is slow there. Nor are
leads followed, since every failure then lies far out and alone."""
DOUBT_WIDENING = 1.5
"""A sign is in doubt as if the deviation were so many times larger."""
CANDIDATES = 400
"""A batch is picked from so many doubtful points."""
SCOUTING_SHARE, SCOUTING_MARGIN, SCOUTING_FACTOR = 1 / 4, 1.5, 2.2
"""This share of a batch looks for other regions: so far past the reliability index, and in several
dimensions up to so many times further, since a random direction points at none."""
SAME_SIDE, LEAD_MARGIN = 0.5, 1.5
"""A failure is a lead to another region if no nearer one is within this cosine of it, and it lies
so far past the reliability index."""
STEP_SPREAD, STEP_SHRINKING = 0.6, 0.8
"""A lead is followed by a point within about this angle of it, at this share of its distance."""

# The correction

TUNING_A_DIMENSION, TUNING_LIMITS = 2048, (8192, 49152)
"""The evaluations of the surrogate that tune a proposal for it."""
DESIGN_STEPS = 36
"""Steps towards the design point, which cost next to nothing on a surrogate."""
REPLICATES, POOL_POINTS = 8, 2**12
"""The checks are picked from a pool of so many scrambles of that proposal, with so many points."""
SURROGATE_ERROR, MOST_SURROGATE_POINTS, MOST_SURROGATE_NUMBERS = 1e-3, 2**15, 2**21
"""The surrogate's own probability is found to this relative error, if scrambles so large can."""
NEGLIGIBLE_DOUBT = 3e-4
"""If so small a share of the probability is in doubt, one deviation serves for all points."""
CHECK_WIDENING, CHECK_SHARES = 3.0, (0.4, 0.35, 0.15, 0.1)
"""The checks are shared among the points in doubt, those that would be with so much wider a
deviation, those at every distance from the boundary, and the whole pool."""
HEAVIEST_WEIGHT = 5.0
"""A point whose sign is all but sure counts as at most so many times the median weight."""
RESIDUAL_MARGIN = 1.25
"""The error allows for residuals so many times larger than those that the checks show."""
UNSEEN_QUANTILE, NEAREST_SHARE = 0.6, 1 / 3
"""It also allows for one more wrong sign. That has this quantile of the weights of the checks
that a residual might reach, or of this nearest share of them."""
LARGEST_UNSEEN_SHARE = 0.2
"""Nor does it count as more than this share of the probability, unless most checks do."""
DEGREES_OF_FREEDOM = 10
"""The error rests on a few wrong signs, so the interval is Student's."""
BLIND_SHARE, ROUGH_ERROR = 0.02, 0.02
"""A run is flagged if its points would have missed a second region on this share of all sides, and
its relative error shows that the score is not simple."""
LARGEST_ERROR = 0.3
"""A larger relative error is flagged."""

# After the tuner, from n = 4,096 on

ERROR_WORTH_LEARNING, MOST_LEARNT_INPUTS = 4e-3, 128
"""A surrogate is tried if the final run would have a larger relative error, in up to so many
dimensions. It takes a few seconds, and its own probability is no better than 1e-3 or so."""
SOBOL_DIMENSIONS = 16
"""In so many dimensions, Sobol points are taken to halve that variance at best."""
FEWEST_FAILURES, MOST_WRONG = 64, 0.05
"""The tuner must have seen so many, and wrong signs may weigh this share of them."""
LARGEST_VARIANCE = 100.0
"""Under its proposal, the tuner's failures may show so much relative variance."""
MOST_CHECKS = 2**13
"""A quarter of the pool. More would hardly lower the error."""
