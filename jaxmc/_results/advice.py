"""What each flag means, and what to do about it."""

from .status import Status

ADVICE = {
    Status.INVALID_PARAMETER: (
        "A distribution has a parameter outside its range, such as a negative scale. Build it "
        "outside jit to see which."
    ),
    Status.NONFINITE: (
        "f, a control or a weight was NaN or infinite on {n_nonfinite:,} of the draws. Guard "
        "those cases with jnp.where, or enable x64 if the cause is overflow."
    ),
    Status.NOTHING_SEEN: (
        "f was 0 on every draw, or true on every draw, so a standard error of 0 means nothing. "
        "Raise n, or use jaxmc.tune to find a proposal that reaches the rare case."
    ),
    Status.FEW_DRAWS: (
        "Fewer than about ten draws carry the result, so its error bar is unreliable. Raise n, or "
        "use jaxmc.tune to find a proposal that goes where f is large."
    ),
    Status.HEAVY_TAIL: (
        "The largest terms have a heavy tail (Pareto shape {pareto_k:.2f}; the variance needs "
        "less than 0.5, and the mean less than 1), so the error bar is too small. Use a proposal "
        "with heavier tails, or estimate a bounded quantity."
    ),
    Status.UNCOVERED: (
        "The proposal never draws from a region where the target has mass and f or a control is "
        "not 0, so the value is biased. Widen the proposal, or mix it with the target. "
        "If an Unnormalized target ends there, give it `low` and `high`."
    ),
    Status.UNDERFLOW: (
        "Floats cannot come near enough to an end of the support, and f or the weight still "
        "varies there, so the value is biased. Enable x64; write f in the distance from that end, "
        "since floats are dense near 0; give FromQuantile its `isf`; or use a larger concentration."
    ),
    Status.CONTROL_MEAN: (
        "A control's average is many standard errors from its stated mean, so the value is "
        "biased. Check `mean`: it is the control's mean under the target, not the proposal."
    ),
    Status.EXACT_CONTROL: (
        "The controls explain f on every draw, up to rounding, so the error bar says nothing about "
        "draws where they would differ. Estimate the difference itself with a tuned proposal, or "
        "enable x64 if it is merely small."
    ),
    Status.COARSE_DRAWS: (
        "The distribution is so narrow beside its distance from 0 that rounding its draws can bias "
        "the value; or counts or a log density are too large for their last digits. Draw the "
        "offset from the centre instead, take the constant out of the log density, or enable x64."
    ),
    Status.LOST_REGION: (
        "The search hit the event in a region that the tuned proposal hardly reaches, so estimates "
        'with it may miss that part. Tune proposal="mixture", or a Mixture with a component '
        "started in each region."
    ),
    Status.LOW_ESS: (
        "The effective sample size is below 50, so the value is biased and its error bar "
        "unreliable. Raise n, or move the proposal nearer the target, as jaxmc.auto does."
    ),
    Status.BAD_SYMMETRY: (
        "`symmetry` does not keep the law that is drawn from, so the value is biased. With a "
        "proposal it must keep the proposal. Antithetic() without it is right for any law."
    ),
    Status.OUT_OF_BOUND: (
        "f left the stated `bound`, and what lies beyond was cut off, so the value is biased. "
        "Widen the bound, or use jaxmc.integrate, which needs none and has less variance."
    ),
    Status.OUT_OF_REACH: (
        "Part of the mass lies where an input's tail probability is below 1e-19, which no draw "
        "reaches, so the value is biased. The mean may not exist. If it does, draw normals and "
        "transform them inside f."
    ),
    Status.NOT_CONVERGED: (
        "The run ended before its tolerance was met; `stopped` says why. Raise `max_n` or "
        "`max_seconds`, or reduce the variance with method='auto'. A value near 0 needs `atol`."
    ),
    Status.JUMP: (
        "The derivative would be wrong, and is NaN. The parameter moves a jump that cannot be "
        "followed: in a key's noise, in stored values, in a density or a law's own function, "
        "inside a custom rule, or at the very place of another parameter's jump. Or a second "
        "derivative meets a jump or a kink. jaxmc.sensitivity then takes differences. A singular "
        "covariance or a concentration of 0 has no derivative either."
    ),
    Status.FIXED_KEY: (
        "A function draws random numbers from a key that is the same for many draws, or ignores "
        "the key that it gets. So the draws share that noise, and the error bar misses it. "
        "Make jaxmc.RandomKey() the distribution, or a part of a Joint, and draw from the key that "
        "f then gets. Make any numbers that are meant to be fixed outside the function."
    ),
    Status.STUCK: (
        "A chain did not move in its whole second half. Take smaller steps, warm up for longer, or "
        "start nearer the mass."
    ),
    Status.NOT_MIXED: (
        "The chains disagree, with each other or between their halves (R-hat is above 1.05), so "
        "they do not show the target yet. Run them longer, or look for separate modes."
    ),
    Status.WRONG_CHANGE: (
        "The changes that `move` gives do not add up to the change in `cost`, so the chains follow "
        "the wrong law. Correct them, or leave `gives_change` out."
    ),
    Status.NONLINEAR: (
        "The function is far from linear within the error of its argument, as a ratio is if its "
        "denominator may be 0. So the delta method does not hold. Raise n, or apply the function "
        "to the ends of the `interval`."
    ),
    Status.DIVERGED: (
        "Gradient descent made the variance worse, so the result is that of the warm-up. Lower "
        "the optimiser's learning rate, or raise `batch_size`."
    ),
}
