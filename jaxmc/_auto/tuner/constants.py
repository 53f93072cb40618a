"""The constants of the tuner, by stage.

None of them can bias an estimate, since the final run is on fresh points. Where no formula is
given, the value was set by trial on the twelve standard problems of `benchmarks/accuracy.py`.
Check a change on its further dozen too.
"""

# The budget

FEWEST_TO_TUNE = 4096  # With fewer evaluations, tuning would take more than it gives back.
# From each `n` on, this share goes to tuning. A short run needs more to learn anything.
TUNING_SHARES = ((2**17, 1 / 8), (2**14, 1 / 4), (0, 3 / 8))
TAIL_TUNING_FACTOR = 1.5  # A tail tunes for longer, since its thresholds rise in steps.
SPLIT_TUNING_SHARE = 3 / 16  # With several values, more would leave no room for two final runs.
MOST_TUNING = 2**17  # The fits gain little from more evaluations.
SPARE_TUNING = 1 / 4  # Tuning gives up at most this share of its evaluations to earlier stages.
MOST_HISTORY_NUMBERS = 2**25  # This limit on the history's draws bounds the memory.
FEWEST_REPLICATES = 7  # Long Sobol replicates are best, but fewer would widen the t interval.
BATCH_UNIT = 32  # A round has a multiple of this many draws, so its Sobol points are balanced.
SMALLEST_BATCH = 4 * BATCH_UNIT  # With fewer evaluations for each round, there are fewer rounds.
MOST_ROUNDS = 20  # This many rounds climb to a probability of 1e-15.
TRIAL_SHARE = 0.32  # The trials take at most this share of tuning.
SMALLEST_TRIAL = 8  # One scramble of a trial needs two points in each quarter.
GRADIENT_PARTS = 12  # Gradients for directions, or for the design point, take a twelfth at most.
NEW_MODE_PARTS = 3  # Gradients that look for new modes take a third at most.
MOST_GRADIENTS = 256  # More gradients would not change the important directions.
MOST_DESIGN_STEPS = 12  # The search for the design point starts near it, and settles in these.
MOST_NEW_MODES = 3  # One round takes at most this many gradients to look for new modes.
# Up to each dimension, these are the most modes of a mean and of a tail. Each has a matrix to fit.
MOST_MODES = ((40, 8, 24), (200, 8, 8))
FEWEST_MODES = 4  # There is room for this many modes in any dimension, and on any budget.
DRAWS_FOR_A_MODE = 32  # For further modes, a round must have this many draws for each.

# Cross-entropy rounds

FIRST_SEARCH_SHARE = 0.6  # Until something is hit, the wide search gets this share of a round.
LATER_SEARCH_SHARE = 0.125  # After a hit, the wide search keeps this share of a round.
SEARCH_PARTS = (0.3, 0.35, 0.35)  # The search is shared among the target and two wider copies.
SEARCH_WIDTHS = (2.0, 3.5)  # The copies have these deviations, squared where no scale is known.
WIDENING = 1.2  # Each round without a hit widens the copies by this factor.
MOST_WIDENINGS = 6  # After this many widenings, a copy reaches past the last usable score.
NARROW_SEARCH_WIDTH = 0.5  # Wide draws crowd a box's corners, so some rounds look at its centre.
FEWEST_HITS = 4  # A smaller effective sample counts as no hit.
CLIMBING_PARTS = (0.4, 0.2, 0.4)  # A mode below its threshold draws often from its wide copies.
SETTLED_PARTS = (0.7, 0.15, 0.15)  # Any other mode draws mostly from its main part.
EQUAL_SHARE_IN_ROUNDS = 0.4  # All modes get this share alike, so that a light one may grow.
EQUAL_SHARE_IN_OVERLAPS = 0.05  # When overlaps are judged, the modes count nearly by their mass.
ELITE_SHARES = (0.12, 0.2)  # Tempering keeps a draw for each dimension, within these shares.
ELITE_MARGIN = 1.5  # A rising threshold lets more draws pass, since their weights are uneven.
MOST_OF_HITS = 0.6  # Tempering asks for no more than this share of the hits.
REFIT_DRAWS = 1024  # A mode is refitted to at least this many resampled draws.
REFIT_DRAWS_A_DIMENSION = 4  # In hundreds of dimensions, a refit needs more draws.
ROUNDS_TO_SETTLE = 3  # No mode splits in this many last rounds.
NEW_MODE_ROUNDS = 3 / 4  # A mode that starts after this share of the rounds would not settle.
NEGLIGIBLE_LOG_MASS = 16.0  # A resting mode this far below the heaviest one is dropped.
MOST_OVERLAP = 0.12  # A lighter mode is dropped if the others explain this share of its mass.
OUTLIER_FACTOR = 16.0  # Values this many times the usual size may be a rare part of their own.
LIGHT_LOG_MASS = 2.0  # Modes this near the heaviest may explain each other, so they go singly.

# Telling modes apart. A distance is that of two groups, over the sum of their deviations.

APART = 1.8  # A mode splits at this distance. A uniform law's halves have 1.73, and a ring's 2.06.
TOUCHING = 1.75  # Two resting modes of like volume merge below this distance.
TOGETHER = 1.45  # Any two modes merge below this. The halves of an exponential law have 1.4.
FEWEST_TO_SPLIT = 8  # A smaller effective sample shows no gap.
ALIKE_LOG_VOLUMES = 3.0  # Two modes count as alike if their log volumes are this close.
SPLIT_DIRECTIONS = 4  # A gap is looked for in this many principal directions.
POWER_STEPS = 5  # This many power iterations find those directions well enough.
LLOYD_STEPS = 6  # 2-means takes this many steps from each start.
OUTLIER_CUT = 0.6  # One start of 2-means cuts this far along the way to the farthest draw.

# Fitting normal laws

LARGEST_DENSE = 400  # In more dimensions, no matrix is fitted.
LARGEST_ROTATED = 128  # In more, a round shows few correlations, so only the last fit has them.
NEAR_COPY_WIDENING = 1.2  # Over the root of the dimension, this puts a copy just outside a mode.
STANDS_OUT = 1.5  # An entry is real if it lies this many errors beyond the largest noise.
LOG_DEVIATION_ERROR = 0.8  # Over the root of the sample size, this is a log deviation's error.
DRAWS_TO_SHRINK = 6  # A deviation may shrink by a factor e for this many effective draws.
EIGENVALUE_NOISE = 1.4  # Weights scatter eigenvalues this much more than Marchenko-Pastur's law.
RESTART_IN_ROUNDS = 1  # A tail's fit starts afresh below this many draws for each dimension.
RESTART_AT_THE_END = 4  # The last fit asks for more, since its noise would stay.
FEWEST_TO_RESTART = 8  # With fewer draws, a mode has little to go on besides its last fit.
ALIKE_MEANS = 1.35  # Means are alike below this median gap in errors. Noise gives half of it.
SMALLEST_SPREAD = 16  # No deviation or eigenvalue is smaller than this many roundings.
MOST_LAPLACE_TERMS = 320  # A Laplace fit that needs more terms leaves out the cross terms.
DRAWS_FOR_A_TERM = 8  # A Laplace fit has cross terms only with this many draws for each term.
LAPLACE_MISFIT = 0.3  # A Laplace fit must leave less than this share of the log mass's variance.

# Gradients

DIFFERENCE_STEPS = (2.0**-7, 2.0**-20)  # A forward difference has these in float32 and float64.
FAR = 2.0  # A region of failure nearer to the origin than this has no side of its own.
FARTHEST = 9.0  # The draws of most laws follow a normal score no further.
SAME_SIDE = 0.75  # A failure belongs to a mode if it lies past this share of the way there.
LONGEST_DESIGN_STEP = 4.0  # A longer step would trust a tangent plane too far.
DESIGN_DAMPING = 0.6  # A full step would circle on a boundary that curves as a sphere does.
ON_THE_BOUNDARY = 0.05  # A search for a design point has settled once it is this near.

# Lost regions

MIRRORED_DRAWS = 32  # This many typical draws are mirrored about 0, to look for a second tail.
UNCOVERED_LOG_WEIGHT = 3.5  # A mirrored draw whose log weight is this much higher is not covered.
MIRRORED_SHARE = 1e-3  # Mirrored draws that are not covered matter from this share of the mass.
SHARE_BEHIND = 0.1  # An equal second region puts over twice this share of hits behind the first.
FEWEST_TO_HIDE = 6  # In fewer dimensions, the wide search's weights show any region that it hits.

# Candidates

MOST_FIT_DRAWS = 8192  # A mode's shapes are fitted to this many resampled draws.
FEWEST_FIT_DRAWS = 8  # Their weights are tempered only below this effective sample size.
EQUAL_SHARE_IN_FITS = 0.1  # When the history is dealt to the modes, all get this share alike.
FIT_PARTS = (0.9, 0.05, 0.05)  # It is dealt mostly by the modes' main parts.
GENTLE_SHIFT = 1.5  # A law with no defensive parts moves at most this far.
GENTLE_WIDTH = 1.1  # With this deviation along its shift, no weight of that law is over 240.
BEND_GAIN = 0.9  # A coordinate is bent if that leaves at most this share of its variance.
BEND_NOISE = 6  # Noise lowers that share by up to this many dimensions for each effective draw.
DRAWS_TO_BEND = 4  # A bend needs this many effective draws for each dimension.
SPLINE_BINS = 12  # Each spline has this many bins.
MOST_SPLINES = 24  # Splines on further coordinates would cost more time than they save error.
SPLINE_STEPS = 96  # The splines of a heavy mode get this many steps of Adam.
SPLINE_BATCH = 512  # Each step of Adam sees this many draws.
FULL_STEPS_SHARE = 1 / 3  # A mode with less than this share of the mass gets fewer steps.
FEWEST_STEPS_SHARE = 0.2  # The lightest mode still gets this share of the steps.
LEARNING_RATE = 0.07  # Adam's rate starts here, and falls to 0 as a squared cosine.
ADAM_DECAYS = (0.9, 0.97)  # So few steps need a short memory of the squares.
COPY_SHARE = 1 / 32  # The descent allows this share for each defensive copy.

# Cut sets

CUT_SHARE = 2 / 5  # Where `f` may have corners, this share of tuning looks for them.
CUT_ROUNDS = 16  # The search for cuts has up to this many rounds.
MOST_CUTS = 96  # Only the likeliest cuts are kept, since each costs time at every draw.
BISECTIONS = 32  # The inputs of a cut share this many halvings, to find their edges.
FORCING_LOG_ODDS = 12.0  # A forced input has finite odds, which keeps every density positive.
# A cut has two parts for failure biasing. Each has a power of the inputs' odds, which evens them
# out, and a number of failures as a multiple of the usual size of a cut.
FAILURE_BIASES = (1.0, 1.0), (1 / 3, 1.5)
SEEKING_WIDTHS = 1.5, 6.0  # The deviations of a round's draws range between these.
WEIGHING_PARTS = 0.5, 0.25, 0.25  # A cut's parts have these shares of the draws for the history.
LATE_ERRORS = 0.5  # The last cuts that were found matter if they hold this many standard errors.
PAST_AN_EDGE = 0.1  # The typical draws of a cut lie this far past its edges.
EDGE_MARGIN = 0.99  # This factor takes a score just inside an edge, whatever the rounding.

# Trials and the choice

TRIAL_REPLICATES = 8  # Each candidate is tried on this many scrambles.
EQUAL_SHARE_IN_TRIALS = 0.02  # All modes get this share alike, before the shares are tuned.
MODE_FLOORS = (0.25, 1 / 16, 1 / 32)  # A mode's three parts keep these fractions of its share.
NOMINAL_FLOORS = (1 / 256, 1 / 128, 1 / 256)  # The target and its copies keep these shares.
# These floors serve a cut set, and a mode if `f` has noise. Much of the variance then lies
# elsewhere: in cuts that were not found, or where the noise alone makes a rare hit.
NOISY_FLOORS = 0.1, 0.6, 0.3
SHARE_STEPS = 12  # The shares are tuned by this many multiplicative updates.
UNSEEN_MARGIN = 3  # Up to this multiple of a trial's variance, the history shows only noise.
UNSEEN_WEIGHT = 0.3  # Any variance that the history shows beyond that counts with this weight.
GAIN_GROWTH = 0.6  # The log gain of Sobol points grows at this share of the log of their number.
PLAIN_BONUS = 4.0, 16.0  # Sobol points with no defensive parts gain the most from a long run.
BONUS_POINTS = 64  # Between those limits, the bonus is the root of a scramble's points over these.
ROTATED_BONUS = 2.0  # Rotated laws gain more than other fits, since few coordinates matter.
SPLIT_COST = 2.0  # Two final runs raise the variance of each value about this many times.
REACH_MARGIN = 0.5  # A singular `f` stops growing at the last draw, so its mass is judged earlier.
HARMLESS_SHARE = 1e-5  # This share of the mass may be lost or out of reach without a flag.
