"""Every constant of the tuner, by stage.

None of them can bias an estimate, since the final run is on fresh points. Where no formula is
given, the value was set by trial on the twelve standard problems of `benchmarks/accuracy.py`.
Check a change on its further dozen too.
"""

# The budget

FEWEST_TO_TUNE = 4096
"""With fewer evaluations, tuning would take more than it could give back."""
TUNING_SHARES = ((2**17, 1 / 8), (2**14, 1 / 4), (0, 3 / 8))
"""From each `n` on, the share that goes to tuning. A short run needs more to learn anything."""
TAIL_TUNING_FACTOR = 1.5
"""A tail takes so much more, since its thresholds rise in steps."""
MOST_TUNING = 2**17
"""The fits gain little from more evaluations."""
SPARE_TUNING = 1 / 4
"""Tuning gives up at most this share to other stages."""
MOST_HISTORY_NUMBERS = 2**25
"""The history's draws hold at most so many numbers, which bounds the memory."""
FEWEST_REPLICATES = 7
"""Long Sobol replicates are the most accurate, but fewer would widen the t interval too much."""
BATCH_UNIT = 32
"""A round has a multiple of this many draws, so that its Sobol points are balanced."""
SMALLEST_BATCH = 4 * BATCH_UNIT
"""There is one round for each so many evaluations of tuning, up to `MOST_ROUNDS`."""
MOST_ROUNDS = 20
"""Enough to climb to a probability of 1e-15."""
TRIAL_SHARE = 1 / 2.6
"""The most of tuning that the trials take."""
SMALLEST_TRIAL = 8
"""The fewest points in one scramble of a trial: two in each quarter."""
GRADIENT_PARTS, NEW_MODE_PARTS = 12, 3
"""Gradients take at most one part in so many: for directions or the design point, and new modes."""
MOST_GRADIENTS, MOST_DESIGN_STEPS, MOST_NEW_MODES = 256, 12, 3
"""The most gradients for directions, for the design point, and for new modes in one round."""
MOST_MODES = ((40, 8, 24), (200, 8, 8))
"""Up to each dimension, the most modes of a mean and of a tail. Each has a matrix to fit."""
FEWEST_MODES = 4
"""There is room for so many in any dimension, and on any budget."""
DRAWS_FOR_A_MODE = 32
"""Beyond that, a round must have so many draws for each mode."""

# Exploring

FIRST_SEARCH_SHARE, LATER_SEARCH_SHARE = 0.6, 0.125
"""The share of a round that goes to the wide search: until something is hit, and after that."""
SEARCH_PARTS = (0.3, 0.35, 0.35)
"""How the search is shared among the target and its two wider copies."""
SEARCH_WIDTHS = (2.0, 3.5)
"""The deviations of those copies. They are squared along a score of unknown scale."""
WIDENING, MOST_WIDENINGS = 1.2, 6
"""Each round without a hit widens the copies by this factor, up to so many times."""
NARROW_SEARCH_WIDTH = 0.5
"""Every other such round looks near the centre, since wider draws only crowd a box's corners."""
FEWEST_HITS = 4
"""A smaller effective sample counts as no hit."""
CLIMBING_PARTS, SETTLED_PARTS = (0.4, 0.2, 0.4), (0.7, 0.15, 0.15)
"""The shares of a mode's main part and its two copies: on the way to a threshold, and otherwise."""
EQUAL_SHARE_IN_ROUNDS = 0.4
"""So much of a round is dealt equally to the modes, and the rest by mass. A light one may grow."""
EQUAL_SHARE_IN_OVERLAPS = 0.05
"""The same, when the modes' overlaps are judged."""
ELITE_SHARES = (0.12, 0.2)
"""Tempering keeps one effective draw a dimension, within these shares of a mode's draws."""
ELITE_MARGIN = 1.5
"""A rising threshold lets so many times more pass, since their weights are uneven."""
MOST_OF_HITS = 0.6
"""Tempering asks for no more than this share of the hits."""
REFIT_DRAWS, REFIT_DRAWS_A_DIMENSION = 1024, 4
"""A mode is refitted to the larger of these numbers of resampled draws."""
ROUNDS_TO_SETTLE = 3
"""No mode splits in the last so many rounds."""
NEW_MODE_ROUNDS = 3 / 4
"""New modes start in this first share of the rounds. A later one would not settle."""
NEGLIGIBLE_LOG_MASS = 16.0
"""A mode at rest is dropped if its log mass is so far below the heaviest one's."""
MOST_OVERLAP = 0.12
"""A lighter mode is dropped if the others explain more than this share of its mass."""
LIGHT_LOG_MASS = 2.0
"""Modes within this of the heaviest may explain each other, so they are dropped one at a time."""

# Telling modes apart

APART, TOUCHING, TOGETHER = 1.8, 1.75, 1.45
"""Distances between two groups, over the sum of their deviations. The halves of a normal law lie
1.32 apart, those of an exponential 1.4, those of a uniform 1.73, and those of a ring 2.06."""
FEWEST_TO_SPLIT = 8
"""A smaller effective sample shows no gap."""
ALIKE_LOG_VOLUMES = 3.0
"""Two modes that touch are merged only if their log volumes are this close."""
SPLIT_DIRECTIONS, POWER_STEPS, LLOYD_STEPS = 4, 5, 6
"""A gap is looked for in so many principal directions, by so many steps of each iteration."""
OUTLIER_CUT = 0.6
"""One start of 2-means cuts this far along the way to the farthest draw."""

# Fitting normal laws

LARGEST_DENSE = 400
"""In more dimensions, no matrix is fitted."""
LARGEST_ROTATED = 128
"""In more, the rounds fit no correlations for a normalised target, and only the last fit does. A
round shows few, and rotations would take half of the time."""
NEAR_COPY_WIDENING = 1.2
"""The near copy is wider by this over the root of the dimension, which puts it just outside."""
STANDS_OUT = 1.5
"""An entry is real if it is so many errors beyond the largest that noise would give."""
LOG_DEVIATION_ERROR = 0.8
"""The error of a log deviation times the root of the sample size. A normal law has 0.71."""
DRAWS_TO_SHRINK = 6
"""A deviation may shrink by a factor e for each so many effective draws."""
EIGENVALUE_NOISE = 1.4
"""Weighted draws scatter eigenvalues so much more than Marchenko and Pastur's law says."""
RESTART_IN_ROUNDS, RESTART_AT_THE_END = 1, 4
"""A tail's fit starts afresh with fewer effective draws than so many for each dimension."""
FEWEST_TO_RESTART = 8
"""But a mode with fewer draws than this has little to go on, besides its last fit."""
ALIKE_MEANS = 1.35
"""Means are alike if their median gap is under so many errors. Noise alone gives half of that."""
SMALLEST_SPREAD = 16
"""No deviation is under so many roundings of its mean, and no eigenvalue under so many of 1."""
MOVE_STRETCH, LONGEST_STRETCH = 3.0, 3.0
"""A moving mode reaches so many times its last move further, but by at most so many deviations."""
LARGEST_STRETCHED = 40
"""In more dimensions, a move is mostly noise."""
MOST_LAPLACE_TERMS, DRAWS_FOR_A_TERM = 320, 8
"""The Laplace fit is a full quadratic within these limits, and otherwise has no cross terms."""
LAPLACE_MISFIT = 0.3
"""It is used if it leaves less than this share of the log mass's variance."""

# Gradients

DIFFERENCE_STEPS = (2.0**-7, 2.0**-20)
"""The step of a forward difference in float32 and float64, in deviations of the mode."""
FAR, FARTHEST = 2.0, 9.0
"""A new region of failure lies between these distances from the origin, in normal scores."""
SAME_SIDE = 0.75
"""A failure belongs to a mode if it lies past this share of the way there."""
LONGEST_DESIGN_STEP = 4.0
"""A longer step towards the design point would trust a tangent plane too far."""
DESIGN_DAMPING = 0.6
"""A full step along the boundary would circle where that curves as much as a sphere does."""
ON_THE_BOUNDARY = 0.05
"""The search has settled if its last step began this near the boundary."""

# Lost regions

MIRRORED_DRAWS = 32
"""So many typical draws are mirrored about 0: twice while exploring, and once at the end."""
UNCOVERED_LOG_WEIGHT = 3.5
"""A mirrored draw is not covered if its log weight is so much above its original's."""
MIRRORED_SHARE = 1e-3
"""Mirrored draws that are not covered matter from this share of the mass on."""
SHARE_BEHIND = 0.1
"""A second region as large as the first puts a quarter or more of the hits behind that one."""
FEWEST_TO_HIDE = 6
"""In fewer dimensions, the weights of the wide search show any region that it hits."""

# Candidates

MOST_FIT_DRAWS = 8192
"""A mode's shapes are fitted to so many resampled draws."""
FEWEST_FIT_DRAWS = 8
"""Their weights are tempered only if the effective sample would be smaller than this."""
EQUAL_SHARE_IN_FITS, FIT_PARTS = 0.1, (0.9, 0.05, 0.05)
"""The mixture that deals the history's mass to the modes."""
GENTLE_SHIFT, GENTLE_WIDTH = 1.5, 1.1
"""The farthest shift of a law with no defensive parts, and its deviation along that. No weight is
then over 240, and their variance is under 6."""
BEND_GAIN, BEND_NOISE = 0.9, 6
"""A coordinate is bent if at most this share of its variance is left, less so many d / ess."""
DRAWS_TO_BEND = 4
"""A bend needs so many effective draws for each dimension."""
SPLINE_BINS, MOST_SPLINES = 12, 24
"""The first so many coordinates get a spline. More would cost more time than they save error."""
SPLINE_STEPS, SPLINE_BATCH = 96, 512
"""Steps of Adam for a heavy mode, and the draws in each."""
FULL_STEPS_SHARE, FEWEST_STEPS_SHARE = 1 / 3, 0.2
"""A mode with less than this share of the mass gets fewer steps, down to this share of them."""
LEARNING_RATE, ADAM_DECAYS = 0.07, (0.9, 0.97)
"""The rate falls to 0 as a squared cosine. So few steps need a short memory of squares."""
COPY_SHARE = 1 / 32
"""The share that the descent allows for each defensive copy."""

# Cut sets

CUT_SHARE, CUT_ROUNDS = 2 / 5, 16
"""Where `f` may have corners, so much of tuning looks for them, in up to so many rounds."""
MOST_CUTS, BISECTIONS = 96, 32
"""The likeliest so many cuts are kept. The inputs of each share so many halvings of their edges."""
FORCING_LOG_ODDS = 12.0
"""An input that is forced to fail has these log odds, which keeps every density positive."""
FAILURE_BIASES = (1.0, 1.0), (1 / 3, 1.5)
"""For a cut's two defensive parts: a power of the inputs' odds, which evens them out, and how many
inputs fail, as a multiple of the usual size of a cut."""
SEEKING_WIDTHS = 1.5, 6.0
"""The deviations of a round's draws range between these."""
WEIGHING_PARTS = 0.5, 0.25, 0.25
"""The shares of a cut's three parts, in the draws that join the history."""
LATE_ERRORS, PAST_AN_EDGE = 0.5, 0.1
"""Cuts matter if they hold so many standard errors. Their typical draws lie so far past an edge."""
EDGE_MARGIN = 0.99
"""This factor takes a score just inside an edge, whatever the rounding."""

# Trials and the choice

TRIAL_REPLICATES = 8
"""Each candidate is tried on so many scrambles."""
EQUAL_SHARE_IN_TRIALS = 0.02
"""So much of a proposal is dealt equally to the modes, before its shares are tuned."""
MODE_FLOORS, NOMINAL_FLOORS = (0.25, 1 / 16, 1 / 32), (1 / 256, 1 / 128, 1 / 256)
"""The least shares of a mode's three parts, as fractions of its own, and those of the target's."""
NOISY_FLOORS = 0.1, 0.6, 0.3
"""Those of a cut set, and of a mode if `f` has noise. Much of the variance then lies elsewhere: in
cuts that were not found, or where the noise alone makes a rare hit."""
SHARE_STEPS = 12
"""The shares are tuned by so many multiplicative updates."""
UNSEEN_MARGIN, UNSEEN_WEIGHT = 3, 0.3
"""Variance that the history shows, beyond so many times the trial's, counts with this weight."""
GAIN_GROWTH = 0.6
"""The log of what Sobol points gain grows with the log of their number, at this share of it."""
PLAIN_FAVOUR = 4.0
"""Trials are noisy, and Sobol points of a law with no defensive parts gain most from a long run."""
ROTATED_FAVOUR = 2.0
"""Of the tuned shapes, rotated splines gain most from a longer run, as few coordinates matter."""
HARMLESS_SHARE = 1e-5
"""So small a share of the mass may be out of reach, or in a lost region, without a flag."""
