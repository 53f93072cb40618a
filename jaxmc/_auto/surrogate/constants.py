"""The constants of the surrogate. None can bias an estimate: the final run is on fresh points.

They were set by trial on Genz's families and the standard problems of `benchmarks/accuracy.py`.
"""

# The pilot

FEWEST_TO_SCREEN = 512  # With fewer evaluations, even a pilot would cost too many.
LARGEST_DIMENSION = 64  # In more, the cores' errors add up, and a proposal pays more often.
TRIAL_PARTS = 512  # One scramble of a trial has one part in this many of `n`.
TRIAL_SIZES = (8, 64)  # The points of one scramble stay within these limits.
SMALL_BUDGET = 4096  # Below this `n`, a trial has fewer scrambles.
SCRAMBLES = (4, 8)  # A trial has this many scrambles on a small budget, and on any other.
MOST_ZEROS = 1 / 4  # A function that is 0 on a larger share of the draws is not smooth.
TAME = 4.0  # Below this ratio of E f^2 to (E|f|)^2, a proposal has little to move.
EASY_DIMENSION = 2  # Up to here, a rotation gains little on an f that is tame and not a step.
EASY_RATE = 0.75  # Sobol points do well if they cut the variance by their number to this power.
PAYS = 4.0  # A surrogate is used if it predicts this many times less variance.
DECISIVE = 1e4  # If it predicts this many times less, no proposal is tuned.
LARGEST_GAIN = 1e30  # A gain stays in the range of a float32.
# What a surrogate misses lies mostly in tails and beside bounds. So the normal scores' variance is
# doubled in up to this many coordinates, and more of them share that widening.
WIDENED_COORDINATES = 3

# Sweeps of the cross approximation

CHEAP_SHARE = 1 / 8  # This share of `n` may go with no success, and leave seven long replicates.
LARGEST_SHARE = 3 / 4  # A surrogate that converges fast may take this share of `n`.
MOST_EVALUATIONS = 2**16  # A larger surrogate would cost more time than `f` does.
PROBE_NODES = 12  # Each coordinate is first looked at on this many nodes along one line.
SMOOTH_TAIL = 3e-3  # A line is smooth if its last coefficients are smaller than this.
RESOLVED_TAIL = 0.1  # A line needs more nodes if its last coefficients are larger than this.
FIRST_RANK = 2  # The first sweep has this rank.
FIRST_SHARE = 1 / 24  # The first sweep takes this share of `n`, if its fewest nodes allow.
FIRST_TOLERANCE = 1e-4  # The first sweep aims no lower, since its rank may be far too small.
FEWEST_NODES = 3  # Fewer nodes would not show how fast the coefficients fall.
MOST_LEGENDRE_NODES = 128  # Each node costs time at every final draw.
MOST_HERMITE_NODES = 48  # More of Hermite's nodes would lie beyond any draw.
MOST_RANK = 32  # Evaluating the surrogate takes time as the square of its rank.
HIGH_RANK_DIMENSION = 10  # Up to this dimension, a budget affords ranks for any smooth function.
GROWTH = 3  # From one sweep to the next, a rank or a degree grows by at most this factor.
COST_GROWTH = 6  # From one sweep to the next, the evaluations grow by at most this factor.
MOST_SWEEPS = 8  # This many sweeps are more than enough to reach the largest sizes.
DEGREE_SLACK = 10  # The last two coefficients are about this many times those that are left out.
RANK_SHARE = 0.2  # A last singular value counts as at least this share of the ranks' error.
ROUNDINGS = 16  # No sweep aims at an error of fewer roundings.
FIRST_PROMISE = 0.3  # A surrogate that leaves more than this share of f's deviation is no use.
LOW_RANK = 0.01  # A rank is enough if the singular values that it leaves out are below this.
SLOW_PROGRESS = 2  # Within the cheap share, sweeps go on while each cuts the error this much.
FAST_PROGRESS = 5  # Beyond the cheap share, each sweep must cut the error this much.
ANY_PROGRESS = 1.2  # For a smooth f, the error may fall this slowly until the ranks are high.
UNSEEN_ERROR = 0.1  # The error is at least this share of the last coefficients, whatever a trial.
SMALLEST_PADDING = 32, 4  # Degrees and ranks are padded from these on, so few programs serve all.
