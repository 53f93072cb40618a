"""The constants of the transport maps. None can bias an estimate, which is on fresh points.

Where no formula is given, the value was set by trial on the first set of problems in
`benchmarks/evidence_problems.py`, and on others like those of the tests. Check a change on its
further sets too.
"""

# When maps are fitted, and on what budget

EVIDENCE_VARIANCE = 0.15  # A posterior gets maps if the tuner's weights vary more than this.
MEAN_VARIANCE = 1.0  # A mean gets maps if the tuner leaves more relative variance than this.
POOR_VARIANCE = 8.0  # A tail gets maps only above this, since its terms always vary widely.
FIT_NOISE = 2.0  # Times the squared dimension over the draws, this is a normal fit's own noise.
EVIDENCE_MODES = 2  # If the tuner finds this many modes of a posterior, there may be more.
MEAN_MODES = 5  # If the tuner finds this many modes of a mean, there may be more.
LARGEST_DIMENSION = 400  # Each map has a matrix. Only a tail in a subspace may have more.
FINAL_SHARE = 7 / 16  # The final run keeps this share of `n`.
SPLIT_FINAL_SHARE = 3 / 4  # Two final runs together keep this share of `n`.
FEWEST_EVALUATIONS = 3000  # With fewer evaluations, no maps are fitted.
MOST_EVALUATIONS = 2**17  # More evaluations would cost seconds and gain little.
CHECK_SHARE = 1 / 16  # This share of `n` checks that a posterior has no second peak.
MOST_TO_CHECK = 2**12  # That check makes a few dozen ascents within this many evaluations.
ASCENT_SHARE = 0.55  # The ascents take at most this share of the evaluations.
TRIAL_SHARE = 1 / 20  # The last trials take this share of the evaluations.

# The active subspace of a tail

SUBSPACE_GRADIENTS = 64  # The subspace is estimated from this many gradients.
SUBSPACE_BUDGET = 1 / 3  # Those gradients, and the search in it, each take up to this share.
LARGEST_SUBSPACE = 12  # A subspace with more directions is not used.
SUBSPACE_SHARE = 0.995  # The subspace must hold this share of the squared gradients.
LARGEST_CHANGE = 1.0  # The other directions may move a score as far as one step of this length.
CHANGED_SHARE = 0.1  # They may move a larger distance for at most this share of the draws.

# Ascents

UNKNOWN_SCALE = 5.0  # The starts have this deviation along a score of unknown scale.
WIDEST_PEAK = 3.0  # Along a score of known scale, no peak has a larger deviation.
SLICE_STEPS = 8  # A start outside the support falls back up to this many times in a coordinate.
FIRST_ASCENTS = 48  # The first wave has up to this many ascents.
FIRST_WAVE_SHARE = 0.25  # The first wave takes at most this share of the ascents' budget.
ASCENT_STEPS = 130  # An ascent that needs more steps is on a ridge, and is given up.
ASCENT_STEPS_A_DIMENSION = 3  # Each dimension allows an ascent this many more steps.
DESIGN_STEPS = 40  # A tail's ascent that needs more steps is circling, and is given up.
MOST_NUMBERS = 2**22  # This limit on the Hessians of a wave bounds the memory.
FIRST_RADIUS = 0.3  # A longer first step, in deviations of the starts, would leave a small basin.
STALE_STEEPNESS = 300.0  # A Hessian starts afresh when the gradient has shrunk this many times.
WORST_FALL = 3.0  # A step that falls by this multiple of its promised rise teaches nothing.
STILL_RISING = 0.3  # A step that leaves this share of its slope doubles the next one.
SETTLED = 2e-3  # An ascent ends when its log mass rises by less than this.
SAME_PEAK = 1.5  # Ends within this many deviations of each other are one peak.
HESSIAN_STEP = 0.1  # The Hessian of a peak comes from steps of this many deviations.
DIFFERENCE_UNIT = 0.1  # Without a gradient, differences assume a deviation of this size.
PEAK_CHECKS = 12  # This many draws from Laplace's law show whether a peak is about normal.
RIDGE_SHORTFALL = 2.0  # On a ridge most of those draws fall this far short. A skew costs less.
SUMMIT_VISITS = 4  # A place on a ridge counts as a peak if this many ascents ended there.
BOUNDARY_WIDTH = 0.3  # A tail's peak has this deviation across the boundary.
INDEX_MARGIN = 2.5  # Up to this far past the reliability index, a tail's peak lies in failure.
FEWEST_VISITS = 100  # More waves follow until this many ascents have reached a peak.
TOO_FEW_VISITS = 64  # Fewer ascents would often miss a basin of 4%, so several peaks are flagged.
FEWEST_TO_COUNT = 2  # With fewer peaks, their visits say nothing of unseen ones.
ENOUGH_VISITS = 8  # A peak with more visits than this is no sign of unseen ones.
RARE_MASS = 1e-3  # Seldom visited peaks matter from this share of the mass on (Good, 1953).

# Ridges

RIDGE_SHARE = 0.4  # Ridges take at most this share of what the ascents leave.
RIDGE_WAVES = 4  # The tracing starts afresh up to this many times.
RIDGE_STARTS = 6  # Each time, it starts from this many ends of ascents on no known ridge.
FIRST_PATCH = 0.01  # A start is a normal law of this deviation.
FIRST_STEPS = 6  # A start takes this many of Newton's steps to find its shape.
PATCH_STEPS = 2  # A later patch takes fewer steps, since it has its neighbour's shape.
PATCH_DIFFERENCES = 0.02, 0.001  # A patch's Hessian has these steps in float32 and float64.
CORRECTIONS = 2  # Before Newton's steps, a guess takes this many plain ones across the ridge.
PATCH_CHECKS = 24  # This many draws check that the heaviest patch fits.
PATCH_GROWTH = 2.0  # In one step, an axis grows by at most this factor.
FLAT_CURVATURE = 0.25  # An axis runs along the ridge if curvature explains less of its fall.
MOST_FLAT_AXES = 2  # With more axes along the ridge, the patches would be too many.
PATCH_SPACING = 1.6  # Patches lie this many deviations apart.
SAME_PLACE = 0.8  # A patch within this many deviations of another is left out.
ON_A_RIDGE = 4.0  # A point within this many deviations of a patch lies on its ridge.
THIN_AXIS = 0.25  # An axis is thin if it is under this share of the length of the flat ones.
PATCH_LOG_MASS = 10.0  # A ridge ends where a patch's log mass is this far below the heaviest.
FEWEST_PATCHES = 12  # A map can follow a shorter ridge without patches.
MOST_PATCHES = 600  # This limit on the patches bounds the time of each later round.
PATCH_BATCH = 16  # One step of the tracing tries this many patches together.
PATCH_SHARE = 0.25  # This share of the importance sampling draws from the patches.
PATCH_POWER = 0.6  # Each patch is drawn by this power of its mass, so light ones are seen too.
FINAL_PATCHES = 250  # The heaviest patches stay in the proposal. More would slow every draw.
FINAL_PATCH_SHARE = 0.5  # Those patches have this share of the proposal, before it is tuned.

# Modes

NEGLIGIBLE_LOG_MASS = 12.0  # A mode this far below the heaviest one's log mass is dropped.
MOST_COMPONENTS = 96  # The lightest modes beyond these are dropped, with a flag if they matter.
GRAPH_POINTS = 1536  # Modes are the connected parts of a graph on this many points.
NEIGHBOURS = 10  # The graph joins each point to this many neighbours.
LONGEST_EDGE = 4.0  # No edge is this many times longer than the near ones at either end.
NEGLIGIBLE_MASS = 1e-5  # The lightest points, with this mass in all, would only join the modes.
SMALLEST_GROUP = 6  # A smaller part of the graph may be the tail of a large one.
APART = 6.0  # A point this many deviations outside the bulk of a law does not belong to it.
FIT_POINTS = 4096  # A mixture is fitted to at least this many points.
POINTS_A_PEAK = 64  # With many peaks, it takes this many points for each peak and dimension.
PEAK_POINTS = 4  # Laplace's mass of a peak counts as this many points.
DRAWS_A_DIMENSION = 12  # A mode with fewer effective draws borrows from its peak or the others.

# Autoregressive maps

MOST_BENT = 32  # Only this many first coordinates bend, and have quantiles.
FEWEST_TO_BEND = 60  # A smaller effective sample gets a normal law.
MOST_TERMS = 24  # The shift and the scale of a coordinate have this many terms between them.
MOST_PARENTS = 3  # In one pass, this many earlier coordinates get hinges.
FRAME_SHARE = 0.8  # A turned frame is tried if its best curve has this share of the best of all.
TURNED_DOUBT = 0.1  # A turned frame must raise the log likelihood of a draw by this much.
MINOR_GAIN = 0.3  # A coordinate leads others if it tells this share of what the strongest does.
HUB_TIES = 1.5  # A hub's partial correlations add up to this multiple of its strongest one.
SCATTER_STEPS = 8  # The robust covariance that shows the hubs takes this many iterations.
PASSES = 3  # The shift and the scale are fitted in turn, this many times.
KNOT_LEVELS = (0.03, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97)  # Hinges lie at these quantiles.
TERM_PENALTY = 7.0  # A term must raise the log likelihood by about the log of the choices.
SCALE_STEPS = 6  # The log scale takes this many steps of Fisher scoring.
TAIL_DRAWS = 20  # A quantile of a residual is fitted only with this many draws beyond it.
TAIL_INDEX = 5.0  # Further out is a Pareto tail. A lighter one would miss part of a t law.

# Fits to gradients

FEWEST_PROBES = 150  # A map is fitted to gradients only if it has this many.
MOST_PROBES = 2048  # More gradients would only cost time, since they have no noise.
GRADIENT_SIZE = 200  # A term is judged as in a sample of this size, so it must explain 7%.
CAUTION = 1.5  # A draw counts less by this power of its squared distance from the fit.
LONGEST_SCALE_STEP = 2.0  # No draw asks for a larger change of a log scale in one pass.
LARGEST_MISFIT = 0.5  # A conditional with a larger error in its gradients is far from normal.
GRADIENT_CREDIT = 0.1  # Such a map holds beyond the sample, so it may fit a draw this much worse.

# Adaptive importance sampling

REFINING_ROUNDS = 6  # Each of these rounds is followed by a fit to all the draws so far.
MOST_STEPS = 3  # A round has up to this many steps, with a fit to gradients after each.
STEP_DRAWS = 1000  # Each step has at least this many draws.
REFINING_PARTS = (0.4, 0.2, 0.4)  # A map's wide copies get many draws, so that it can spread.
BROAD_SHARE = 0.02  # This share of a round comes from a law that spans all the mass.
SCALE_MARGIN = 4.0  # Where no scale is known, that law reaches this far past the known modes.
EQUAL_SHARE = 0.25  # All modes get this share of a round alike, and the rest by their mass.
WIDENING = 1.2  # Over the root of the dimension, this puts one copy just outside a map.
FLARE = 1.3  # The other copy's tails grow at this rate, which leaves many draws in the bulk.
LEADING_WIDENING = 1.5  # In that copy, the leading coordinates share this much further width.
TUNER_SHARE = 0.04  # The tuner's proposal, and each peak, get this share, so that none is lost.
PEAK_SHARE = 0.25  # All the peaks together get at most this share.
LEAST_EFFECTIVE = 0.1  # With a smaller effective share of draws, the run is flagged.
LUCKY_DRAWS = 8  # This many largest weights are truncated before that share is judged.
DRAWS_TO_REFIT = 5  # Weights are tempered to keep this many effective draws for each dimension.
FUNNEL_SPREAD = 3.0  # A map whose log volume has a larger deviation is a funnel.
MOST_UNEXPLAINED = 0.15  # A funnel that explains less of its gradients may miss its neck.
