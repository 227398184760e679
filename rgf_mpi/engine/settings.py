"""Every setting, declared once. minimize's signature, the flags and the comparison among ranks follow."""

import os
from collections.abc import Callable
from dataclasses import KW_ONLY, MISSING, dataclass
from typing import TYPE_CHECKING, Any

from rgf_mpi.core import digests
from rgf_mpi.core.errors import InputError
from rgf_mpi.core.types import Projection
from rgf_mpi.engine.declaring import COUNT, SECONDS, Choice, Number, Scope, boolean, declared, setting
from rgf_mpi.engine.scipy_habits import adapted
from rgf_mpi.methods.base import Method
from rgf_mpi.methods.catalogue import METHODS
from rgf_mpi.methods.oracles import ORACLES
from rgf_mpi.network.compressors import Compressor, check_compress, compress_digest
from rgf_mpi.privacy.masks import DEFAULT_SCALES, Mask
from rgf_mpi.problems.outputs import RETURNS
from rgf_mpi.records.result import Result

if TYPE_CHECKING:
    from rgf_mpi.privacy.differential import DifferentialPrivacy
    from rgf_mpi.solvers.external import External

JOB, RUN = Scope.JOB, Scope.RUN
COSTS, GRAPH, METHOD, STOPPING, OUTPUT = "the costs", "the graph", "the method", "stopping", "output"
NETWORK = "imperfect networks"


def _folder(name: str, path: Any) -> str:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise InputError(f"{name} must be the path of a folder, not {path!r}.")
    return os.fsdecode(path)


def _covariance(name: str, value: Any) -> bool | str:
    if isinstance(value, str) and value != "robust":
        raise InputError(f"{name} must be True or False, or 'robust', not {value!r}.")
    return value if isinstance(value, str) else boolean(name, value)


def _privacy(name: str, privacy: Any) -> Any:
    from rgf_mpi.privacy.differential import DifferentialPrivacy

    if not isinstance(privacy, DifferentialPrivacy):
        raise InputError(
            f"{name} must be an rgf_mpi.DifferentialPrivacy(epsilon, delta, clip), "
            f"not {type(privacy).__name__}."
        )
    return privacy


def _result(name: str, result: Any) -> Result:
    if not isinstance(result, Result):
        raise InputError(
            f"{name} must be a result of minimize or launch, not {type(result).__name__}. Give a point as x0."
        )
    return result


@dataclass(eq=False, repr=False, frozen=True)
class Settings:
    """The arguments of minimize, in its order."""

    # fmt: off
    cost: Callable[..., Any] = setting(
        MISSING, "this rank's own function: it takes x, in the form of x0, and returns a number")
    x0: Any = setting(
        MISSING, "this rank's start: a 1-D array, or a dict with a number for each parameter's name")
    topology: Any = setting(
        "exponential", "who sends to whom: exponential, one-peer, ring, complete, star, grid, random, "
        "erdos-renyi:P, paper, or a graph file; in Python also a GraphFile or a networkx graph. Several are "
        "used in a cycle",
        None, JOB, GRAPH, "NAME|FILE", digests.of_graph)
    method: "str | Method | External" = setting(
        "rgf", f"{', '.join(METHODS)}, or a Method or External of your own (as a flag, FILE.py:NAME)",
        None, RUN, METHOD, "NAME", digests.of_method)
    steps: int | None = setting(
        None, "the most steps; with a given step size and no max_evals, the default is 2000",
        COUNT, JOB, STOPPING, "K")
    max_evals: int | None = setting(
        None, "the most evaluations by one agent, all probes included; without steps or a given step size, "
        "the default is 2000 (m + 1) for m variables",
        COUNT, JOB, STOPPING, "N")
    tol: float | None = setting(
        None, "stop when the sum's height above its minimum is shown to be below this fraction of its "
        "decrease since the start; with a given step size or leaderless, stop when the agents are at rest",
        Number(), RUN, STOPPING)
    step_size: float | str | Callable[[int], float] = setting(
        "auto", "auto lets the agents tune their steps; a number, which is the first step's size, or a "
        "function of the step number k gives exactly the paper's method",
        Number(zero=True, or_auto=True, or_function=True), RUN, METHOD, "A", digests.of_schedule,
        decentralised=True)
    step_decay: float = setting(
        0.5, "with a given step size, the size of step k is step_size / (k + 1) ** step_decay",
        Number(zero=True), RUN, METHOD, "P", decentralised=True)
    mu: float | str | Callable[[int], float] = setting(
        "auto", "how far from x the cost is probed to estimate a gradient; with a given step size, auto "
        "means 0.01, and a function of k is allowed; otherwise a number is an upper limit",
        Number(or_auto=True, or_function=True), RUN, METHOD, None, digests.of_schedule)
    epsilon: float | str = setting(
        "auto", "the weight of the surplus y in the paper's method; auto takes it from the graph's spectrum",
        Number(or_auto=True), RUN, GRAPH, decentralised=True)
    bounds: Any = setting(
        None, "(lower, upper), each a number or an array; or a pair for each variable, or a dict of pairs by "
        "name, with None for an open side")
    project: Projection | None = setting(
        None, "returns the point of a convex set that is nearest to its argument, as Ball does")
    mask: str | Mask = setting(
        "none", "random functions that are added to the costs to hide them, and cancel in the sum: none, "
        f"{', '.join(DEFAULT_SCALES)}, or a Mask; the command's logistic problem has paper",
        Choice(("none", *DEFAULT_SCALES), Mask), RUN, METHOD, "NAME",
        lambda mask: mask if isinstance(mask, str) else "custom")
    seed: int | None = setting(
        None, "makes the run reproducible, and therefore its masks guessable",
        COUNT, RUN, METHOD)
    comm: Any = setting(
        None, "the mpi4py communicator of the agents; the default is COMM_WORLD")
    callback: Callable[..., object] | None = setting(
        None, "called after each step with the Result so far, or with x if its parameter is named xk; True "
        "or StopIteration on any rank stops all",
        lambda _, callback: adapted(callback))
    _: KW_ONLY
    leaderless: bool = setting(
        False, "rgf tunes itself and never hands over to the solver at agent 0; each agent returns its own "
        "x, and nothing confirms it",
        None, RUN, METHOD)
    oracle: str = setting(
        "one-sided", "how a gradient is estimated: one-sided, as in the paper; two-sided; sphere; "
        "random-coordinate; one-point; or coordinate, by central differences along every axis",
        Choice(ORACLES), RUN, METHOD, "NAME", decentralised=True)
    directions: int = setting(
        1, "random directions averaged in one step",
        Number(whole=True), RUN, METHOD, "Q", decentralised=True)
    returns: str = setting(
        "value", "what the cost returns: a value; residuals, whose squares are summed; or losses, to sum",
        Choice(RETURNS), RUN, COSTS, "value|residuals|losses")
    covariance: bool | str = setting(
        False, "find standard errors at the answer, for residuals or a negative log-likelihood; robust gives "
        "the sandwich estimate, for residuals or losses",
        _covariance, JOB, OUTPUT, "robust")
    intervals: str = setting(
        "wald", "with covariance, the 95% intervals: wald, from the standard errors; or profile, from the "
        "profile likelihood, which takes several refits for each parameter",
        Choice(("wald", "profile")), JOB, OUTPUT, "wald|profile")
    log: Any = setting(
        None, "the names or positions of positive parameters that are searched on a logarithmic scale")
    vectorized: bool = setting(
        False, "the cost takes a point in each row, and returns a number for each",
        section=COSTS)
    args: Any = setting(
        (), "further arguments of the cost, which is called as cost(x, *args)",
        lambda _, args: args if isinstance(args, tuple) else (args,))
    constraints: Any = setting(
        None, "this agent's own: SciPy's LinearConstraint, NonlinearConstraint or dict, or a list of those")
    local: Any = setting(
        None, "the start of this agent's own variables u, as an array or a dict; the cost is then cost(x, u)")
    local_bounds: Any = setting(
        None, "the bounds of local, in the forms of bounds")
    coupling: Any = setting(
        None, "NonlinearConstraint(share, low, high): limits on the sum of all agents' shares")
    warm_start: Result | None = setting(
        None, "an earlier Result of this agent, or of launch: its x and local variables replace the values "
        "in x0 and local, and the solver starts with its scaling, curvature and prices",
        _result, RUN, digest=lambda result: result and "a result")
    retries: int = setting(
        0, "how often a failed evaluation is repeated",
        COUNT, section=COSTS, metavar="K")
    on_failure: str = setting(
        "stop", "what follows when a point has failed: stop ends the job; avoid takes it as infeasible",
        Choice(("stop", "avoid")), JOB, COSTS, "stop|avoid")
    workers: int = setting(
        1, "how many of an agent's evaluations of one step run at a time",
        Number(whole=True), section=COSTS, metavar="K")
    weights: Any = setting(
        None, "the weights by which agents mix their neighbours' values, in place of the paper's equal ones: "
        "metropolis; in Python also matrices (W_r, W_c)",
        section=GRAPH, metavar="metropolis", decentralised=True)
    undirected: bool = setting(
        False, "use each edge in both directions",
        None, JOB, GRAPH)
    largest_component: bool = setting(
        False, "keep only the graph's largest strongly connected component",
        None, JOB, GRAPH)
    message_loss: float = setting(
        0.0, "the share of messages that are lost, by a seeded draw",
        Number(zero=True, below=1), RUN, NETWORK, "P", decentralised=True)
    message_delay: int = setting(
        0, "the most steps that a message is late, by a seeded draw",
        COUNT, RUN, NETWORK, "K", decentralised=True)
    compress: str | Compressor | None = setting(
        None, "send compressed differences: 8bit, 4bit or topK%, as in top5%; in Python also a Compressor",
        check_compress, RUN, NETWORK, "NAME", compress_digest, decentralised=True)
    asynchronous: bool = setting(
        False, "no agent waits for another's evaluation; the steps are then the slowest agent's",
        None, RUN, NETWORK)
    mask_scale: float | None = setting(
        None, "the standard deviation of a built-in mask's coefficients",
        Number(), RUN, METHOD, "S")
    privacy: "DifferentialPrivacy | None" = setting(
        None, "a DifferentialPrivacy, which hides each record; it needs returns='losses'",
        _privacy, RUN, digest=lambda privacy: privacy and dict(vars(privacy)))
    out: str | os.PathLike[str] | None = setting(
        None, "the folder for result.json, traces and checkpoints",
        _folder, JOB, OUTPUT, "DIR", lambda out: out and "a folder")
    resume: bool = setting(
        False, "continue the run in the output folder, if there is one",
        None, JOB, OUTPUT)
    overwrite: bool = setting(
        False, "replace the run in the output folder, once the new one has something to store",
        None, JOB, OUTPUT)
    checkpoint_every: int | None = setting(
        None, "the steps between checkpoints, or 0 for none but the first and last; by default, the clock "
        "decides",
        COUNT, JOB, OUTPUT, "K")
    keep_evaluations: bool = setting(
        False, "write this agent's points and values to a CSV file of its own in the output folder",
        section=OUTPUT)
    error_folder: str | os.PathLike[str] | None = setting(
        None, "a folder for the cause of this agent's failure; the job's log then says only that it failed",
        section=OUTPUT, metavar="DIR")
    report: bool = setting(
        True, "sum the costs and the iterates at the end, for result.json",
        None, JOB, OUTPUT)
    max_time: float | None = setting(
        None, "stop after this many seconds; the command then exits with 75",
        SECONDS, section=STOPPING, metavar="T")
    stall_limit: float | None = setting(
        None, "end the job if an agent is silent for this many seconds; the default is an hour",
        SECONDS, section=STOPPING, metavar="T")
    # fmt: on


DEFAULTS = {name: default for name, default, _ in declared(Settings)}
