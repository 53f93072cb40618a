"""What the flags mean in `auto` and `tail_probability`, and what to do about them."""

from .._results.advice import ADVICE
from .._results.status import Status

AUTO_ADVICE = ADVICE | {
    Status.NOTHING_SEEN: (
        "f was 0 on every draw, even in a wide search, or true on every draw. The event may be "
        "impossible or certain. If it is merely rare, give jaxmc.tail_probability a score that "
        "rises towards it, or raise n."
    ),
    Status.LOST_REGION: (
        "The search hit a region that the proposal hardly reaches, or could not rule out further "
        "peaks, so a part of the value may be missing. Raise n, or estimate the regions in smaller "
        "groups and add them up. For a bool event, give jaxmc.tail_probability a score instead."
    ),
    Status.FEW_DRAWS: "Tuning did not find all the mass, so a few draws carry the result. Raise n.",
}
TAIL_ADVICE = AUTO_ADVICE | {
    Status.NOTHING_SEEN: (
        "The score never passed the threshold, even in a wide search, or always did. The event may "
        "be impossible or certain. Check that the score rises towards failure, or raise n."
    ),
    Status.LOST_REGION: (
        "The search hit a region of failure that the proposal hardly reaches, so a part of the "
        "probability may be missing. Raise n, or estimate each way to fail apart."
    ),
    Status.HEAVY_TAIL: (
        "A few failures with large weights carry the result, so the error bar is too small. Raise "
        "n, or estimate each way to fail apart."
    ),
}
FEW_CALLS_ADVICE = TAIL_ADVICE | {
    Status.LOST_REGION: (
        "The score is not simple, and so few calls cannot rule out another region of failure among "
        "all these inputs. Raise n, or estimate each way to fail apart."
    ),
    Status.FEW_DRAWS: "The surrogate of the score is too poor for a useful error bar. Raise n.",
}
