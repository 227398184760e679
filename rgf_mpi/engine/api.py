"""The library's entry point."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ParamSpec

from rgf_mpi.core.errors import InputError, warn
from rgf_mpi.engine.declaring import declared
from rgf_mpi.engine.settings import Settings
from rgf_mpi.records.result import Result

if TYPE_CHECKING:
    from rgf_mpi.mpi.team import Team

P = ParamSpec("P")


def _with_the_arguments_of(settings: Callable[P, Settings]) -> Callable[[Any], Callable[P, Result]]:
    def decorate(function: Any) -> Any:
        # help() prints a signature as one line, which the types would make three times as long.
        parameters = inspect.signature(settings).parameters.values()
        function.__signature__ = inspect.Signature([one.replace(annotation=one.empty) for one in parameters])
        lines = [
            textwrap.fill(f"{name}: {one.purpose}.", 104, initial_indent=4 * " ", subsequent_indent=8 * " ")
            for name, _, one in declared(settings)
        ]
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Args:", *lines])
        return function

    return decorate


@_with_the_arguments_of(Settings)
def minimize(*positional: Any, **named: Any) -> Result:
    """Minimise the sum of every rank's cost. All ranks of comm call this together.

    Each rank is one agent. Save this as fit.py, and run it with `mpiexec -n 4 python fit.py`:

        import rgf_mpi
        from mpi4py import MPI

        own = MPI.COMM_WORLD.rank  # stands for this agent's private data
        result = rgf_mpi.minimize(lambda x: (x[0] - own) ** 2, x0=[0], method="coordinated")
        print(result.status, result.x.round(3))  # converged [1.5]

    A cost may be non-convex, kinked or noisy, but the sum of all costs should be convex. The method
    "coordinated" needs the fewest evaluations. In the default, "rgf", the agents tune their own steps with
    no leader, and a solver at agent 0 then confirms the answer. To start the ranks from an ordinary script
    or a notebook, use `launch`.

    Returns:
        This agent's Result. Its x is the answer, fun is the sum of the costs there, and message says why
            the run ended. success is true only if the status is "converged".

    Raises:
        InputError: On all ranks, before the first step, for a bad setting or graph.
        AgentError: On all ranks, when one fails. If the others are busy for long, the job is aborted instead.
    """
    signature = inspect.signature(minimize)
    # Unknown keywords are refused below, with one message for all ranks.
    bind = signature.bind if named.keys() <= signature.parameters.keys() else signature.bind_partial
    known = {name: value for name, value in named.items() if name in signature.parameters}
    arguments = {**named, **bind(*positional, **known).arguments}
    from rgf_mpi.mpi.mixed import wait_for_command_ranks
    from rgf_mpi.mpi.team import Team

    with Team(arguments.get("comm"), arguments.get("stall_limit")) as team:
        wait_for_command_ranks(team)
        return run_agent(team, arguments, warn)[0]


def run_agent(
    team: "Team", arguments: Mapping[str, Any], note: Callable[[str], None], **how: Any
) -> tuple[Result, dict[str, Any] | None]:
    """What minimize and launch do with their arguments on each rank. The rest is as for solve."""
    team.waiter.set_limit(arguments.get("stall_limit"))
    if (folder := arguments.get("error_folder")) is not None:
        team.keep_errors_in(folder)
    # These import mpi4py, which Team has shown to work.
    from rgf_mpi.engine.plan import make_plan
    from rgf_mpi.engine.session import solve
    from rgf_mpi.engine.warm_start import of_agent
    from rgf_mpi.problems.problem import LocalProblem

    plan = make_plan({**arguments, "warm_start": of_agent(arguments.get("warm_start"), team.rank, team.size)})
    if not callable(plan.cost):
        raise InputError(f"cost must be a function of x, not {type(plan.cost).__name__}.")
    return solve(team, LocalProblem(plan.cost), plan, note, **how)
