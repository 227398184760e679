"""The words in which a run says what its termination test found."""

from typing import NamedTuple

from rgf_mpi.core.status import Status, Termination


class Findings(NamedTuple):
    # The bound on F(x) − F*, which is infinite if there is none, and the largest that counts as a success.
    error: float
    allowed: float
    # The standard deviation of a value, if that is what limits the error, and whether it comes from rounding.
    noise: float = 0.0
    few_digits: bool = False
    # Whether the error is only a local model's estimate, and whether it meets a tol that the user gave.
    is_estimate: bool = False
    meets_tol: bool = True
    # Whether F is not taken to be convex, and whether it was found not to be.
    is_local: bool = False
    not_convex: bool = False
    # Whether points near x fail, and whether nothing has changed the cost at all.
    failures: bool = False
    plateau: bool = False
    # Names of variables or directions.
    rounded: str = ""
    runaway: str = ""
    flat: str = ""


def _within(found: Findings) -> str:
    if not found.error < float("inf"):
        return "how far the cost is above its minimum is not known"
    minimum = "a local minimum" if found.is_local else "its minimum"
    return f"the cost is estimated to be within {found.error:.1g} of {minimum}"


def _obstacle(found: Findings) -> str:
    """Return what keeps x from being a minimiser whatever the error, or nothing."""
    if found.plateau:
        return (
            "the cost never changed near the start, which lies on a plateau. Start where the cost varies, "
            "give bounds in place of a constant penalty, or return more digits."
        )
    if found.runaway:
        return (
            f"{found.runaway} is running away, and the cost only levels off as it goes, so this runaway "
            "leads to no minimiser: it has no finite estimate. Give bounds, add a regulariser, or start "
            "nearer to the minimum."
        )
    if found.rounded:
        return (
            f"the cost changes only in steps along {found.rounded}, as if that were rounded or the cost had "
            "too few digits, so x may not be the minimiser. Make the cost vary continuously with it."
        )
    return ""


def _shortfall(found: Findings) -> str:
    within = _within(found)
    if found.failures:
        return (
            "the cost fails at the points that would lower it, so x may not be the minimiser. Give bounds "
            "or a projection that keep x where the cost works."
        )
    if found.noise and found.few_digits:
        return (
            f"the cost has too few digits. Its rounding, a noise of about {found.noise:.1g}, sets the limit; "
            f"{within}. Return or print more digits, or accept this with a larger tol."
        )
    if found.noise:
        return (
            f"noise in the cost, about {found.noise:.1g}, sets the limit; {within}. Make the cost less "
            "noisy, or accept this with a larger tol."
        )
    if found.not_convex:
        return (
            "the sum of the costs is not convex, and x may not be even a local minimiser. Try other starts."
        )
    return f"no step lowers the cost, but {within}. Start again from this x, or accept it with a larger tol."


def _success(found: Findings) -> str:
    within = _within(found)
    if found.failures:
        return (
            "Converged at the edge of a region where the cost fails or jumps, which holds x back. Lower "
            "costs may lie in or beyond it."
        )
    if found.not_convex:
        return (
            "Converged to a local minimum: the sum of the costs is not convex, so a lower one may exist. Try "
            "other starts."
        )
    if found.noise:
        limit = f"noise or rounding in the cost, about {found.noise:.1g}, sets the limit"
        return f"Converged: {limit}, and {within}."
    if found.is_estimate:
        return (
            "Converged to a stationary point: probes along each variable find no kink, and leave a "
            f"decrease of about {found.error:.1g}. No lower bound was computed."
        )
    return f"Converged: {within}{', which is within tol' if found.meets_tol else ''}."


def conclude(found: Findings) -> Termination:
    """The only place where a solver's run is called converged."""
    obstacle = _obstacle(found)
    if obstacle or not found.error <= found.allowed:
        termination = Termination(
            Status.STALLED, f"Stalled: {obstacle or _shortfall(found)}", bool(found.noise)
        )
    else:
        termination = Termination(Status.CONVERGED, _success(found), bool(found.noise))
    if found.flat and not obstacle:
        return termination.adding(f"The cost does not change along {found.flat}, so x is not unique.")
    return termination
