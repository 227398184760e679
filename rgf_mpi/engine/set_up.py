"""What precedes the first step: the agents agree on the settings, find their places, and resume or start."""

import os
import zlib
from collections.abc import Callable
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from rgf_mpi.core.digests import of_array, of_parameters
from rgf_mpi.core.errors import InputError
from rgf_mpi.core.types import Array
from rgf_mpi.engine import projections
from rgf_mpi.engine.agent import Agent
from rgf_mpi.engine.choose import build_agent
from rgf_mpi.engine.finishing import mean_of
from rgf_mpi.engine.notice import privacy_notice
from rgf_mpi.engine.settings import Settings
from rgf_mpi.graphs.neighbourhood import Neighbourhood, Phase, Weights
from rgf_mpi.methods.oracles import evaluations_of
from rgf_mpi.mpi.team import Team
from rgf_mpi.network.compressors import compressor_of
from rgf_mpi.privacy.masks import net_mask, swap_masks
from rgf_mpi.privacy.secure_sum import SecureSum
from rgf_mpi.problems.evaluator import Evaluator
from rgf_mpi.problems.failures import Failures
from rgf_mpi.problems.outputs import RETURNS
from rgf_mpi.problems.problem import LocalProblem

if TYPE_CHECKING:
    from rgf_mpi.records.evaluations import EvaluationLog
    from rgf_mpi.records.folder import AgentFolder

_DIRECTIONS = 0
# For choosing ε: in an asynchronous run, agents hear values about as old as with this message_delay.
_ASYNCHRONOUS_DELAY = 4


def agree(team: Team, problem: LocalProblem, settings: Settings) -> None:
    """Refuse settings that differ among ranks, and share those that follow from any one rank's."""
    if not team.roll_call(zlib.crc32(repr(settings.common()).encode())):
        _take_the_order_of_rank_0(team, settings)
        team.require_same(settings.common())
    if not team.roll_call(settings.has_own_part) or settings.has_own_part:
        from rgf_mpi.engine.constrained import Constrained

        settings.constrained = Constrained(team, problem, settings)
    elif not len(settings.x0):
        raise InputError("x0 is empty. Give at least one variable, in x0 or in local.")


def _take_the_order_of_rank_0(team: Team, settings: Settings) -> None:
    names, own = team.broadcast(list(settings.parameters.names)), settings.parameters.names
    if differing := sorted(set(names) ^ set(own)):
        raise InputError(
            f"its parameters' names differ from agent 0's in {', '.join(map(repr, differing))}. "
            "Give every agent the same names in x0, in any order."
        )
    if names:
        settings.parameters.reorder(names)
        settings.adopt(settings.parameters)


def build_evaluator(
    team: Team, problem: LocalProblem, settings: Settings, log: "EvaluationLog | None" = None
) -> Evaluator:
    def warn(account: str) -> None:
        team.warn(f"agent {team.rank} goes on after a failure, and only counts later ones: {account}")

    parameters, avoids = settings.parameters, settings.on_failure == "avoid"
    retries, workers, pulse = settings.retries, settings.workers, team.waiter.pulse
    if settings.constrained:
        joint = settings.constrained.joint
        policy = Failures(retries, avoids, None, joint.show, warn)
        return Evaluator(joint, False, pulse, policy, value_of=itemgetter(0), workers=workers, record=log)
    function = parameters.adapted(problem.cost, problem.takes_arrays or problem.built_in)
    cost = (lambda x: function(x, *settings.args)) if settings.args else function
    if settings.privacy:
        from rgf_mpi.engine.private import private_evaluator

        return private_evaluator(team, problem, settings, cost)
    policy = Failures(retries, avoids, settings.project, parameters.show, warn)
    vectorized, value_of = problem.built_in or settings.vectorized, RETURNS[settings.returns]
    return Evaluator(cost, vectorized, pulse, policy, value_of=value_of, workers=workers, record=log)


class SetUp:
    """All agents go through this together."""

    def __init__(
        self, team: Team, problem: LocalProblem, settings: Settings, note: Callable[[str], None]
    ) -> None:
        self._team, self._problem, self._settings, self._note = team, problem, settings, note
        self.sums = SecureSum(team, settings.privacy.colluders if settings.privacy else 1)
        self.graph: dict[str, Any] = {}
        self.place = self._find_place()
        self.folder: AgentFolder | None = None
        log: EvaluationLog | None = None
        if settings.out is not None:
            from rgf_mpi.records import evaluations, folder

            self.folder = folder.AgentFolder(os.fspath(settings.out), team.rank, team.size)
            if settings.keep_evaluations:
                names = [*map(settings.parameters.name, range(len(settings.x0)))]
                external = settings.parameters.external
                if settings.constrained:
                    names, external = settings.constrained.joint.names, settings.constrained.joint.external
                log = evaluations.EvaluationLog(self.folder.evaluations, names, external, settings.resume)
        self.evaluator = build_evaluator(team, problem, settings, log)

    def _find_place(self) -> Neighbourhood:
        team, settings = self._team, self._settings
        places: list[Neighbourhood] = []
        if team.rank == 0:
            from rgf_mpi.graphs.plan import plan_network

            per_step = evaluations_of(settings.oracle, settings.directions, len(settings.x0))
            limits = [settings.steps, settings.max_evals and settings.max_evals // per_step]
            if settings.is_automatic and settings.epsilon == "auto":
                # The leaderless iteration mixes for as long as it must, and has its own warning.
                limits = []
            places, notes, self.graph = plan_network(
                settings.topology,
                team.size,
                epsilon=settings.epsilon,
                weights=settings.weights,
                undirected=settings.undirected,
                largest_component=settings.largest_component,
                seed=settings.seed,
                steps=min((limit for limit in limits if limit is not None), default=None),
                uses_epsilon=settings.kind.steps != "own",
                has_surplus=settings.kind.surplus,
                masked=settings.mask != "none",
                loss=settings.message_loss,
                delay=_ASYNCHRONOUS_DELAY if settings.asynchronous else settings.message_delay,
                gain=compressor_of(settings.compress).gain if settings.compress else 1.0,
            )
            if settings.mask != "none" and settings.seed is not None:
                notes.append("with a seed the masks are reproducible, and therefore not private.")
            if settings.leaderless:
                from rgf_mpi.engine.leaderless import why_too_slow

                if cause := why_too_slow(places[0]):
                    notes.append(f"warning: {cause}. Add edges, or leave leaderless out.")
            if settings.ignored:
                notes.append(f"warning: method {settings.kind.name!r} ignores {', '.join(settings.ignored)}.")
            notes += [f"warning: {text}" for text in settings.warnings]
            if settings.workers > 1 and (settings.vectorized or self._problem.built_in):
                notes.append("warning: workers has no effect on a cost that takes all its points at once.")
            for text in notes:
                self._note(text)
        place = team.scatter(places, Neighbourhood, Phase, Weights)
        team.waiter.sources, team.waiter.targets = place.sources, place.targets
        return place

    def _key(self) -> list[int]:
        """Of this agent's random directions."""
        seed = self._settings.seed
        return [int.from_bytes(os.urandom(16)) if seed is None else seed, self._team.rank, _DIRECTIONS]

    def _swap_masks(self) -> dict[str, Any]:
        settings, place = self._settings, self.place
        if settings.mask == "none" or place.size == 1:
            return {}
        scale, dim = settings.mask_scale or 1.0, len(settings.x0)
        return swap_masks(self._team, self.sums.keys, place, settings.mask, scale, settings.seed, dim)

    def _shared_start(self, stored: dict[str, Any] | None) -> Array | None:
        """Without a step size: the mean of the agents' starts, unless a checkpoint has one."""
        team, settings = self._team, self._settings
        if not settings.is_automatic:
            return None
        if stored and stored["start"] is not None:
            start: Array = stored["start"]
        else:
            own = stored["agent"]["method"]["own"]["value"]["x"] if stored else settings.x0
            start = mean_of(self.sums, team.size, own, settings)
            if stored and "incumbent" in stored:
                # In format 2, the agents' iterates could be far worse than the best point that they shared.
                incumbent, value = stored["incumbent"]
                is_lower = self.sums.total(self.evaluator.leaving_gaps(start[None]))[0] <= value
                start = start if is_lower else incumbent
            # Rounding, and projections that differ by it, must not set the agents apart.
            start = team.broadcast(start)
        if project := projections.users_function(settings.project):
            projections.require_the_same(team, project, start)
        return start

    def _identity(self) -> dict[str, Any]:
        """What a resumed run must have in common with this one."""
        settings = self._settings
        return {
            "agents": self._team.size,
            **settings.of_the_iteration(),
            "topology": self.place.digest,
            "x0": of_array(settings.x0),
            **of_parameters(settings.method),
            **self._problem.identity,
            **({"constraints, local or coupling": "given"} if settings.constrained else {}),
        }

    def _stored(self) -> dict[str, Any] | None:
        """Return the checkpoint to resume from, after giving the evaluator its part of it."""
        if self.folder is None:
            return None
        from rgf_mpi.engine.resuming import starting_state

        settings, evaluator = self._settings, self.evaluator
        stored = starting_state(self._team, self.folder, settings, self._identity(), evaluator, self._note)
        evaluator.open_ledger(self.folder.ledger, stored and stored["agent"], settings.resume)
        if stored:
            # Another machine's eigenvalues can differ in their last bits.
            self.place = self.place._replace(**stored["spectrum"])
            evaluator.policy.count = stored["agent"]["failures"]
            if witness := stored["witness"]:
                evaluator.witness, evaluator.policy.has_worked = (witness["x"], witness["value"]), True
        return stored

    def agent(self, tells_privacy: bool) -> Agent:
        """Return the agent, ready for its next step."""
        team, settings, evaluator, stored = self._team, self._settings, self.evaluator, self._stored()
        if tells_privacy and team.rank == 0:
            self._note(privacy_notice(settings, team.size))
        masks, key = (stored["masks"], stored["key"]) if stored else (self._swap_masks(), self._key())
        if masks:
            evaluator.mask = net_mask(settings.mask, masks["sent"], masks["received"], len(settings.x0))
        start, own_part = self._shared_start(stored), (stored or {}).get("own part")
        if settings.constrained:
            own_part = settings.constrained.start(
                evaluator, settings.x0 if start is None else start, own_part
            )
        team.position = 0
        agent = build_agent(team, settings, self.place, evaluator, self.sums, start, key)
        if stored and stored["agent"]["step"] > 0:
            agent.has_new_tol = stored["identity"].get("tol") != settings.tol
            agent.restore(stored["agent"])
        if self.folder:
            fixed = {"start": start, "own part": own_part, "key": key, "masks": masks}
            agent.checkpoint = self._checkpointer(self.folder, agent, fixed)
            # An earlier run is not given up for one that has done nothing yet, unless its ledger is gone.
            if not (agent.k or (settings.overwrite and not settings.privacy)):
                agent.checkpoint(-1)
        team.roll_call()
        return agent

    def _checkpointer(
        self, folder: "AgentFolder", agent: Agent, fixed: dict[str, Any]
    ) -> Callable[[int], None]:
        project = projections.users_function(self._settings.project)
        fixed = {
            **fixed,
            "identity": self._identity(),
            "projection": project and projections.fingerprint(project, np.zeros(len(self._settings.x0))),
            "spectrum": {name: getattr(self.place, name) for name in ("epsilon", "gap", "mixing_gap")},
        }

        def checkpoint(all_have_reached: int) -> None:
            witness = dict(zip(("x", "value"), self.evaluator.witness or (), strict=False))
            folder.save(agent.k, {**fixed, "witness": witness, "agent": agent.state()})
            folder.prune(all_have_reached)

        return checkpoint
