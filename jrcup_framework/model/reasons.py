"""What a link's estimate says when it cannot be trusted: the likeliest cause first, and then what to do."""

import enum
from collections.abc import Sequence

_MORE_SIGNAL = "use more power or more transmissions"


class Doubt(enum.StrEnum):
    """Why an estimate's stated uncertainty cannot be trusted.

    The member names the cause. Its value is the sentence that goes into `Fix.reason`, whose wording may change.
    """

    MISFIT = (
        "two paths do not explain the data, which suggests multipath, real waves or hardware, or a wrong set-up; "
        "run jrcup check"
    )
    NOT_CONVERGED = "the fit stopped before it converged, so its std may not hold"
    WEAK_DIRECT = f"the direct path is barely above the noise; {_MORE_SIGNAL}"
    WEAK_REFLECTED = f"the RIS path is barely above the noise; {_MORE_SIGNAL}"
    NO_PROFILES = (
        "an echo may have been taken for the RIS path, as it hardly follows the RIS profiles; "
        "check that the profiles belong to this capture"
    )
    ALIAS = (
        "the estimator may have taken an alias, as other paths fit the data better; "
        "use the estimator matched-search, or unstructured beams"
    )
    SHARED_DELAY = (
        "curved waves, mutual coupling or wrong RIS profiles make several RIS paths seem to share one delay and one "
        "direction at the BS; check the profiles, or give ris_scattering"
    )
    ECHOES = "echoes are left that the model does not fit; raise max_echoes or max_paths, or use more bandwidth"
    EARLIER_PATH = (
        "the line of sight may be obstructed, as an echo arrives before the path that was taken for it; "
        "take another capture with a clear view"
    )
    OSCILLATORS = (
        "the oscillators, a gain control or wrong pilots make the direct path's gain change between transmissions; "
        "check the pilots"
    )
    BS_RESPONSE = (
        "uncalibrated RF chains, undeclared element patterns or a wrong combiner are likely, as the paths do not "
        "follow the BS's array; calibrate, declare chain_phase_std_deg and chain_gain_std_db, or give bs_pattern"
    )
    RIS_RESPONSE = (
        "errors in the cells, mutual coupling or wrong profiles are likely, as the RIS's path does not follow its "
        "profiles; calibrate, or declare element_phase_std_deg and element_gain_std_db"
    )
    ALIGNED_ECHOES = (
        "several echoes come the very same way as a line of sight, as along a street, and may bias it; "
        "use more bandwidth, or run jrcup check"
    )
    RIVAL_MODELS = (
        "two causes, such as a filter and echoes, explain the samples equally well but put the paths elsewhere; "
        "declare or calibrate the radio's faults"
    )
    UNEXPLAINED = (
        "wrong RIS profiles or a wrong combiner are likely, as no model that was tried explains the samples; "
        "check that they belong to this capture"
    )
    OFF_PEAK = "the samples fit far better with the paths elsewhere than where they were put"
    UNMODELLED = "the capture declares an effect that this pipeline does not allow for; use auto"


NO_PATH = f"no path stands out from the noise; check that the pilots belong to this capture, or {_MORE_SIGNAL}"


def missing_paths(heard: Sequence[bool]) -> str:
    """Names the paths that a link lacks, from whether it hears the direct path and each RIS's. Empty if none."""
    if all(heard):
        return ""
    if not any(heard):
        return NO_PATH
    riss = ["the RIS path"] if len(heard) == 2 else [f"the path of RIS {ris}" for ris in range(len(heard) - 1)]
    names = [name for name, found in zip(["the direct path", *riss], heard, strict=True) if not found]
    return f"{' and '.join(names)} {'does' if len(names) == 1 else 'do'} not stand out from the noise"
