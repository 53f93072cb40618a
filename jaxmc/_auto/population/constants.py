"""Every constant of the population's search. None can bias an estimate, which is on fresh points.

Where no formula is given, the value was set by trial on the first set of problems in
`benchmarks/evidence_problems.py`, and on others like those of the tests. Check a change on its
further four too.
"""

# When it runs, and on what

EVIDENCE_VARIANCE, MEAN_VARIANCE, POOR_VARIANCE = 0.15, 1.0, 8.0
"""It runs if the tuner leaves more relative variance than this in one draw: of the weights of an
evidence, of a mean, or of a tail."""
FIT_NOISE = 2.0
"""An evidence is also allowed this times the squared dimension, over the tuner's draws."""
EVIDENCE_MODES, MEAN_MODES = 2, 5
"""Or if the tuner found so many modes, since there may then be more."""
LARGEST_DIMENSION = 400
"""Each component has a matrix. Only a tail in a subspace may have more dimensions."""
FINAL_SHARE = 7 / 16
"""The final run keeps this share of `n`."""
FEWEST_EVALUATIONS, MOST_EVALUATIONS = 3000, 2**17
"""With fewer it does not run. More would cost seconds and gain little."""
ASCENT_SHARE, LADDER_SHARE, TRIAL_SHARE = 0.55, 0.6, 1 / 20
"""The most of its evaluations that ascents take; the most of the rest that the population takes;
and the share of the last trials. All others refine the proposal."""
SWEEPS = 44
"""The population is so large that its evaluations would move it so many times."""
FEWEST_PARTICLES, MOST_PARTICLES = 128, 2048
"""Within these bounds."""

# A tail in many dimensions

SUBSPACE_GRADIENTS, SUBSPACE_BUDGET = 64, 1 / 3
"""So many gradients look for a subspace, if they take no more than this share of the search."""
LARGEST_SUBSPACE, SUBSPACE_SHARE = 12, 0.995
"""It is used if so many directions hold this share of their squares."""

# Ascents

UNKNOWN_SCALE, WIDEST_PEAK = 5.0, 3.0
"""The deviation of the starts along a score of unknown scale; and the largest one of a peak along
any other."""
FIRST_ASCENTS, FIRST_WAVE_SHARE = 48, 0.25
"""The first wave has so many, if they cannot take more than this share of the ascents' budget."""
ASCENT_STEPS, ASCENT_STEPS_A_DIMENSION = 130, 3
"""One that has not settled after so many steps is on a ridge, and is given up."""
MOST_NUMBERS = 2**22
"""The Hessians of a wave hold at most so many."""
FIRST_RADIUS = 0.3
"""A longer first step, in deviations of the starts, would leave a small basin."""
STALE_STEEPNESS = 300.0
"""A Hessian starts afresh when the gradient has shrunk so many times."""
WORST_FALL, STILL_RISING = 3.0, 0.3
"""A step teaches nothing if it falls by so many times the rise that it promised. One that leaves
this share of its slope doubles the next."""
SETTLED, SAME_PEAK = 2e-3, 1.5
"""An ascent ends when its log mass rises by less than the first. Ends so many deviations apart
are one peak."""
HESSIAN_STEP, DIFFERENCE_UNIT = 0.1, 0.1
"""The step for a Hessian, in deviations; and the unit for differences if there is no gradient."""
PEAK_CHECKS, RIDGE_SHORTFALL = 12, 2.0
"""It is a ridge and no peak if, of so many draws from Laplace's law, two thirds fall short of its
log density by this and a quarter of the dimension. A skew costs less."""
BOUNDARY_WIDTH, INDEX_MARGIN = 0.3, 2.5
"""The ascents of a tail keep about so near the boundary, in normal scores. They end on its failing
side, where no other margin hides it, for design points up to so far past the reliability index."""
FEWEST_VISITS = 100
"""While fewer ascents have reached a peak, and half of their budget is left, more follow."""
FEWEST_TO_COUNT, ENOUGH_VISITS, RARE_MASS = 2, 8, 1e-3
"""With so many peaks, the waves go on while those with no more visits than this have this share of
the mass. If those with one visit still do, the run is flagged (Good, 1953)."""

# Ridges

RIDGE_SHARE = 0.4
"""The most of the evaluations after the ascents that following ridges may take."""
RIDGE_WAVES, RIDGE_STARTS = 4, 6
"""So many times, it starts afresh from so many ends of ascents that lie on no known ridge."""
FIRST_PATCH, FIRST_STEPS, PATCH_STEPS = 0.01, 6, 2
"""A start is a normal law of this deviation. Newton's steps for it, and for each later patch."""
PATCH_DIFFERENCES = 0.02, 0.001
"""The step for its Hessian in float32 and float64, in deviations."""
CORRECTIONS = 2
"""Before those, a guess takes so many plain steps across the ridge."""
PATCH_CHECKS = 24
"""So many draws check that the heaviest patch fits."""
PATCH_GROWTH = 2.0
"""In one step, an axis grows by at most this factor."""
FLAT_CURVATURE, MOST_FLAT_AXES = 0.25, 2
"""An axis runs along the ridge if its curvature explains less than this share of its fall. With
more such axes, the patches would be too many."""
PATCH_SPACING, SAME_PLACE = 1.6, 0.8
"""Patches lie so many deviations apart. One within the second number of another is left out."""
ON_A_RIDGE = 4.0
"""The end of an ascent lies on a known ridge if it is within so many deviations of a patch."""
THIN_AXIS = 0.25
"""An axis is thin if it is under this share of the length of the flat ones."""
PATCH_LOG_MASS = 10.0
"""A ridge ends where a patch's log mass is so far below the heaviest one's."""
FEWEST_PATCHES, MOST_PATCHES, PATCH_BATCH = 12, 600, 16
"""A shorter ridge is left to the population. The most patches in all, and in one step."""
PATCH_SHARE, PATCH_POWER = 0.25, 0.6
"""So much of the refining is drawn from the patches, each by this power of its mass."""
FINAL_PATCHES, FINAL_PATCH_SHARE = 250, 0.5
"""The heaviest so many stay in the proposal beside the maps, with this share before tuning."""

# The ladder

FIRST_SWEEPS = 4
"""The first draws are so many for each particle. They are all that sees the whole prior."""
SCALE_MARGIN = 4.0
"""Along a score of unknown scale, their deviation reaches so many past the known modes."""
KEPT_SHARES = 0.5, 0.15
"""A step keeps this share of the effective sample; and this one if evaluations are short."""
MOST_SWEEPS = 4
"""The most moves of each particle on one step."""
FEWEST_HITS = 16
"""If fewer of the first draws have any mass, the tuner's draws are the start."""
EQUAL_SHARE = 0.5
"""So much of the population is dealt equally to the modes, and the rest by mass."""
NEGLIGIBLE_LOG_MASS = 12.0
"""A mode is dropped if its log mass is so far below the heaviest one's."""

# Moves

JUMP_SHARES = 0.15, 0.7
"""The least and the largest share of moves that are independent draws from the fitted mixture."""
MOVE_WIDENING, NARROW = 1.0, 0.6
"""The moves see maps that are wider by the first over the dimension. For a tail, the deviations
below the second are wider again by the first over their number."""
ACCEPTANCE = 0.4
"""The size of the local moves adapts to this rate of acceptance."""
STEP_SPREAD = 4.0
"""Each particle's step is smaller by up to this factor, at random, so that narrow places mix."""
LARGEST_DRIFT = 3.0
"""A gradient moves a particle by at most so many times its noise."""

# Modes

MOST_COMPONENTS = 96
"""The lightest modes beyond these are dropped, with a flag if they matter."""
GRAPH_POINTS, NEIGHBOURS, LONGEST_EDGE = 1536, 10, 4.0
"""Modes are the connected parts of a graph on so many points. It joins each to so many neighbours,
unless they are so many times further than either's own near ones."""
NEGLIGIBLE_MASS = 1e-5
"""The lightest points, with so much mass in all, are left out of it."""
SMALLEST_GROUP, APART = 6, 6.0
"""A smaller part is a mode only if it lies so many deviations outside the nearest one's bulk."""
FIT_POINTS, POINTS_A_PEAK = 4096, 64
"""A mixture is fitted to so many points, or to so many for each peak and dimension."""
PEAK_POINTS = 4
"""Laplace's mass of a peak counts as so many points."""
FEWEST_TO_SPLIT, DRAWS_A_DIMENSION = 60, 12
"""A mode is tried in two halves from an effective sample of the larger of these."""
SPLIT_STEPS = 12
"""Steps of expectation-maximisation that find the halves."""
SPLIT_GAIN, SHARP_SPLIT_GAIN = 0.02, 0.15
"""They must raise the penalised log likelihood of a draw by so much; and by more, if the whole was
fitted to gradients and so holds beyond the sample."""

# Autoregressive maps

MOST_BENT = 32
"""Only the first so many coordinates bend, and have quantiles."""
FEWEST_TO_BEND = 60
"""A smaller effective sample gets a normal law."""
MOST_TERMS, MOST_PARENTS = 24, 3
"""The terms of one coordinate, and the earlier coordinates that get hinges in one pass."""
FRAME_SHARE = 0.8
"""A turned frame is tried if its strongest curve has this share of the strongest in any frame."""
TURNED_DOUBT = 0.1
"""It must raise the log likelihood of a draw by so much."""
MINOR_GAIN = 0.3
"""A coordinate leads others only if it tells this share of what the strongest does."""
HUB_TIES, SCATTER_STEPS = 1.5, 8
"""A hub's ties add up to so many times its strongest one, and the usual coordinate's sum. They
come from so many steps towards a robust covariance."""
PASSES = 3
"""The shift and the scale are fitted in turn, so many times."""
KNOT_LEVELS = (0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97)
"""Hinges lie at these quantiles of their coordinate."""
TERM_PENALTY = 7.0
"""A term must raise the log likelihood of the sample by so much: about the log of the choices."""
SCALE_STEPS = 6
"""Steps of Fisher scoring for the log scale."""
TAIL_DRAWS, TAIL_INDEX = 20, 5.0
"""Past a quantile with so few effective draws beyond it, a residual has a Pareto tail of this
index. A lighter one would miss a part of a Student t law."""

# Fits to gradients

FEWEST_PROBES, MOST_PROBES = 150, 2048
"""A map is fitted to the gradients of so many of the latest draws."""
GRADIENT_SIZE = 200
"""They have no noise, so a term is judged as in a sample of this size: it must explain 7%."""
GRADIENT_PASSES = 3
"""The scale and the shift are fitted in turn, so many times."""
CAUTION = 1.5
"""A draw counts less by this power of its squared distance from the fit."""
LONGEST_SCALE_STEP = 2.0
"""No draw asks for a larger change of a log scale in one pass."""
LARGEST_MISFIT = 0.5
"""With a larger relative error in its gradients, a conditional is far from normal, and is left."""
GRADIENT_CREDIT = 0.1
"""Such a map holds beyond the sample, so a draw's log likelihood under it may be lower by this."""

# The proposal

REFINING_ROUNDS = 6
"""Rounds of importance sampling, each followed by a fit to all of them."""
MOST_STEPS, STEP_DRAWS = 3, 1000
"""A round is cut into up to so many steps of so many draws, with a fit to gradients after each."""
REFINING_PARTS, BROAD_SHARE = (0.4, 0.2, 0.4), 0.02
"""The shares of a component's main part and its copies in those rounds, and that of the prior."""
WIDENING, FLARE = 1.2, 1.3
"""One copy is wider by this over the root of the dimension. The other flares by this over the
fourth root of the leading coordinates' number. Either still has many draws in the bulk."""
LEADING_WIDENING = 1.5
"""Those coordinates are also wider in the second copy, by this over their number."""
TUNER_SHARE, PEAK_SHARE = 0.04, 0.25
"""So much of the refining is drawn from the tuner's proposal, so that nothing it found is lost.
Each peak gets as much, up to the second share for all."""
LEAST_EFFECTIVE, LUCKY_DRAWS = 0.1, 8
"""If a smaller share of the rounds' draws is effective, but for so many lucky ones, the maps were
still creeping towards mass that they have not reached. The run is then flagged."""
DRAWS_TO_REFIT = 5
"""A fit needs so many effective draws for each dimension. The weights are tempered to keep them."""
FUNNEL_SPREAD, MOST_UNEXPLAINED = 3.0, 0.15
"""A map is a funnel if its log volume has a deviation above the first. The run is flagged if the
heaviest map is one, and leaves over the second share of the gradients unexplained."""
