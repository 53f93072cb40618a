"""The constants of active learning. None can bias an estimate: fresh evaluations correct it.

They were set by trial on the twelve failure probabilities of `benchmarks/few_calls.py`.
"""

# The budget

FEWEST_CALLS = 100  # With fewer, too few would be left to check the surrogate.
LEARNING_SHARE = 2 / 3  # This share of `n` trains the surrogate, and the rest corrects it.
MOST_TRAINING = 360  # In a few dimensions, more training points gain little.
TRAINING_A_DIMENSION = 5  # In many dimensions, training takes this many points for each.
LARGEST_TRAINING = 800  # The time of a fit grows as the cube of its points.
ROUNDS = 11  # The training points come in this many batches.
FIRST_ROUNDS = 2  # This many first batches only fill the space.
WARP_ROUNDS = (2, 5, 9)  # Before these batches, every warp of the score is tried.

# The process

FARTHEST = 8.5  # No training point has a larger normal score.
TABLE_NODES = 1025  # The inputs are tabulated on this many normal scores.
LARGEST_INPUT = 100.0  # An input is cut off at this many of its deviations.
DIRECTIONS = 3  # The kernel also sees this many principal directions of the gradients.
DIRECTION_POINTS = 32  # Those directions come from this many latest points.
JITTER = 1e-11  # Each part of the kernel has this noise, which keeps the matrix positive.
LOG_VARIANCES = (-28.0, 10.0)  # A part's log variance stays within these, for unit values.
LOG_INVERSE_LENGTHS = (-8.0, 2.0)  # The log of an inverse length stays within these.
USUAL_LENGTH = 4.0  # The prior of a length is centred here.
LENGTH_DOUBT = 2.0  # The log of the common length has this prior deviation.
LENGTH_SPREAD = 1.2  # The log of one input's length has this deviation about the common one.
FIT_STEPS = 20  # L-BFGS takes this many steps in each round, from the last round's parameters.
FIT_POINTS = 200  # The parameters are fitted to at least this many points.
FIT_POINTS_A_DIMENSION = 4  # In many dimensions, they need this many points for each.
WARP_MARGIN = 3.0  # A warp must raise the log likelihood by this much to replace the one in use.

# Choosing points

FIRST_DISTANCES = 1.0, 7.0  # The first points suit any reliability index in this range.
OPTIMISM = 2.0  # The search covers where the score would fail if this many deviations higher.
SEARCH_ROUNDS = 12  # Before each batch, the search on the process has this many rounds.
SEARCH_BATCH = 384  # Each round of that search has this many draws.
SEARCH_MODES = 8  # That search follows up to this many regions of failure.
MANY_INPUTS = 40  # In more dimensions the search is slow, and every failure lies far out alone.
SHORT_SEARCH = (8, 256)  # With many inputs, the search has these rounds and this batch.
DOUBT_WIDENING = 1.5  # A sign is in doubt as if the deviation were this many times larger.
CANDIDATES = 400  # A batch is picked from this many doubtful points.
SCOUTING_SHARE = 1 / 4  # This share of a batch looks for other regions of failure.
SCOUTING_MARGIN = 1.5  # Those points lie this far past the reliability index.
SCOUTING_FACTOR = 2.2  # In many dimensions they go this much further, as few point at a region.
SAME_SIDE = 0.5  # A failure with no nearer one within this cosine may belong to a new region.
LEAD_MARGIN = 1.5  # Such a failure is followed if it lies this far past the reliability index.
STEP_SPREAD = 0.6  # The point that follows it lies within about this angle of it.
STEP_SHRINKING = 0.8  # The point that follows it has this share of its distance from the origin.

# The correction

TUNING_A_DIMENSION = 2048  # A proposal is tuned on this many values of the process a dimension.
TUNING_LIMITS = (8192, 49152)  # The number of those values stays within these limits.
DESIGN_STEPS = 36  # Steps towards the design point cost next to nothing on a surrogate.
REPLICATES = 8  # The checks are picked from a pool of this many scrambles of that proposal.
POOL_POINTS = 2**12  # Each scramble of the pool has this many points.
SURROGATE_ERROR = 1e-3  # The surrogate's own probability is found to this relative error.
MOST_SURROGATE_POINTS = 2**15  # This limit on a scramble for that probability bounds the time.
MOST_SURROGATE_NUMBERS = 2**21  # This limit on its numbers bounds the time in many dimensions.
NEGLIGIBLE_DOUBT = 3e-4  # With less of the probability in doubt, one deviation serves all points.
# The checks are shared among the points in doubt, those that would be with a wider deviation,
# those at every distance from the boundary, and the whole pool.
CHECK_SHARES = (0.4, 0.35, 0.15, 0.1)
CHECK_WIDENING = 3.0  # That wider deviation is this many times the process's own.
HEAVIEST_WEIGHT = 5.0  # A point with a sure sign counts as at most this many median weights.
RESIDUAL_MARGIN = 1.25  # The error allows for residuals this many times those of the checks.
UNSEEN_QUANTILE = 0.6  # The error allows for one more wrong sign, at this quantile of the weights.
NEAREST_SHARE = 1 / 3  # That quantile is taken over at least this nearest share of the checks.
LARGEST_UNSEEN_SHARE = 0.2  # One check counts as at most this share of the probability.
DEGREES_OF_FREEDOM = 10  # The error rests on a few wrong signs, so the interval is Student's.
BLIND_SHARE = 0.02  # A second region could hide if this share of all sides has no point.
ROUGH_ERROR = 0.02  # A larger relative error shows that the score is not simple.
LARGEST_ERROR = 0.3  # A larger relative error is flagged.

# After the tuner, from n = 4,096 on

ERROR_WORTH_LEARNING = 4e-3  # Learning takes seconds, and pays only if the error would be larger.
MOST_LEARNT_INPUTS = 128  # In more dimensions, the fits would be too slow.
HISTORY_ROUNDS = 5  # The tuner's draws take the place of this many first batches.
SOBOL_DIMENSIONS = 16  # In this many dimensions, Sobol points halve a tail's variance at best.
MOST_WRONG = 0.25  # Learning stops if a first fit has wrong signs on this share of the failures.
LARGEST_VARIANCE = 100.0  # With more relative variance, the process has lost a region of failure.
