"""Every constant of the surrogate. None can bias an estimate: the final run is on fresh points.

They were set by trial on Genz's families and the standard problems of `benchmarks/accuracy.py`.
"""

# Screening

FEWEST_TO_SCREEN = 512
"""With fewer evaluations, even a look would cost too many."""
LARGEST_DIMENSION = 64
"""In more dimensions the errors of the cores add up, and a proposal pays more often."""
TRIAL_PARTS, TRIAL_SIZES = 512, (8, 64)
"""One scramble of a trial has one part in so many of `n`, within these limits."""
SMALL_BUDGET, SCRAMBLES = 4096, (4, 8)
"""A trial has so many scrambles below that budget, and from it on."""
CHEAP_SHARE = 1 / 8
"""So much of `n` may go without a sign of success. It leaves seven long Sobol replicates."""
LARGEST_SHARE, MOST_EVALUATIONS = 3 / 4, 2**16
"""A surrogate that converges fast may take so much. A larger one would cost more time than `f`."""
MOST_ZEROS = 1 / 4
"""A function that is 0 on a larger share of the draws is not smooth."""
TAME = 4.0
"""Below this mean square of f over the square of its mean size, a proposal has little to move."""
EASY_DIMENSION = 2
"""Up to here, a rotation gains little on an f that is tame and not a step."""
EASY_RATE = 0.75
"""Sobol points do well alone if they cut the variance by their number to this power."""
PAYS, DECISIVE = 4.0, 1e4
"""A surrogate is used if it predicts so many times less variance; and then, with no tuning."""
LARGEST_GAIN = 1e30
"""A gain stays in the range of a float32."""
FEWEST_FOR_A_FRAME, LARGEST_FRAME = 2**15, 20
"""From this `n` on, and up to this dimension, a surrogate is tried around a tuned mode too."""
FRAME_WIDENING = 1.4
"""That frame is wider than the mode, so that what the surrogate stands for falls off far out."""
FRAME_SHARES = (0.9, 0.04, 0.03), (0.01, 0.01, 0.01)
"""Its proposal's shares: for the frame and its wider copies, and for the target and its copies."""
WIDENED_COORDINATES = 3
"""What a surrogate misses lies mostly in tails and beside bounds. So the normal scores' variance is
doubled, in up to so many coordinates; more of them share that widening."""

# Sweeps

PROBE_NODES = 12
"""Each coordinate is first looked at along one line, on so many nodes of each kind."""
SMOOTH_TAIL, RESOLVED_TAIL = 3e-3, 0.1
"""A line is smooth with last coefficients under the first, and unresolved over the second."""
FIRST_RANK, FIRST_SHARE = 2, 1 / 24
"""The first sweep has this rank. It takes this share of `n`, unless its fewest nodes take more."""
FIRST_TOLERANCE = 1e-4
"""It aims no lower, since its rank may be far too small."""
FEWEST_NODES, MOST_LEGENDRE_NODES, MOST_HERMITE_NODES = 3, 128, 48
"""More of Hermite's nodes would lie beyond any draw."""
MOST_RANK = 32
"""Evaluating the surrogate takes time as the square of its rank."""
GROWTH, COST_GROWTH = 3, 6
"""From one sweep to the next, a size grows by at most the first factor, and the cost the second."""
MOST_SWEEPS = 8
"""More than enough to reach the largest sizes."""
DEGREE_SLACK = 10
"""The last two coefficients are about so much larger than those that were left out."""
RANK_SHARE = 0.2
"""A rank's last singular value counts as at least this share of an error that the ranks make."""
ROUNDINGS = 16
"""No sweep aims at an error of fewer roundings."""
FIRST_PROMISE, LOW_RANK = 0.3, 0.01
"""A first sweep is followed up if its error is below the first, or its ranks' below the second."""
SLOW_PROGRESS, FAST_PROGRESS = 2, 5
"""A later one is if it cut the error so many times: within the cheap share, and beyond it."""
FEW_NODES, ANY_PROGRESS = 8, 1.2
"""With so few nodes, high ranks are cheap. The error may fall slowly until they are reached."""
UNSEEN_ERROR = 0.1
"""The error is at least this share of what the last coefficients show, whatever a trial says."""
SMALLEST_PADDING = 32, 4
"""Degrees and ranks are padded to powers of two from these on, so that few programs serve all."""
