"""What precedes the first step: the agents agree on the settings, find their places, and resume or start."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from rgf_mpi.core.digests import of_array, of_parameters, token
from rgf_mpi.core.errors import InputError
from rgf_mpi.core.term import Term
from rgf_mpi.core.types import Array
from rgf_mpi.engine import projections
from rgf_mpi.engine.agent import Agent
from rgf_mpi.engine.choose import build_agent
from rgf_mpi.engine.combinations import CHANGING_GRAPH
from rgf_mpi.engine.declaring import Scope
from rgf_mpi.engine.evaluating import build_evaluator
from rgf_mpi.engine.finishing import mean_of
from rgf_mpi.engine.notice import privacy_notice
from rgf_mpi.engine.plan import Plan, make_plan
from rgf_mpi.graphs.neighbourhood import Neighbourhood, Phase, Weights
from rgf_mpi.methods.oracles import evaluations_of
from rgf_mpi.mpi.team import Team
from rgf_mpi.network.compressors import compressor_of
from rgf_mpi.privacy.masks import net_mask, swap_masks
from rgf_mpi.privacy.secure_sum import SecureSum
from rgf_mpi.problems.problem import LocalProblem

if TYPE_CHECKING:
    from rgf_mpi.engine.own_parts import OwnParts
    from rgf_mpi.records.folder import AgentFolder

_DIRECTIONS = 0
# For choosing ε: in an asynchronous run, agents hear values about as old as with this message_delay.
_ASYNCHRONOUS_DELAY = 4


def agree(team: Team, plan: Plan) -> Plan:
    """Return the plan with what follows from the other ranks' arguments, and refuse any that differ."""
    # All that the others learn is whether someone has constraints, and whether someone has more.
    own = 2 if plan.parts & {"local", "coupling"} else int(plan.has_own_parts)
    found = ([], ["constraints"], ["local"])[-team.least(-own)]
    if found != ["local"] and not len(plan.x0):
        raise InputError("x0 is empty. Give at least one variable, in x0 or in local.")
    plan = make_plan(plan.arguments, found) if found else plan
    if not team.roll_call(token(plan.digests(Scope.JOB))):
        names = team.broadcast(list(plan.parameters.names))
        if differing := sorted(set(names) ^ set(plan.parameters.names)):
            raise InputError(
                f"its parameters' names differ from agent 0's in {', '.join(map(repr, differing))}. "
                "Give every agent the same names in x0, in any order."
            )
        plan = make_plan(plan.arguments, found, names)
        team.require_same(plan.digests(Scope.JOB))
    return plan


class SetUp:
    """All agents go through this together."""

    def __init__(self, team: Team, problem: LocalProblem, plan: Plan, note: Callable[[str], None]) -> None:
        self._team, self._problem, self._plan, self._note = team, problem, plan, note
        self.sums = SecureSum(team, plan.privacy.colluders if plan.privacy else 1)
        self.graph: dict[str, Any] = {}
        self.place = self._find_place()
        self.folder: AgentFolder | None = None
        self.own_parts: OwnParts | None = None
        if plan.has_own_parts:
            from rgf_mpi.engine import own_parts

            self.own_parts = own_parts.OwnParts(team, self.sums, plan)
        if plan.out is not None:
            from rgf_mpi.records import folder

            self.folder = folder.AgentFolder(os.fspath(plan.out), team.rank, team.size)
        self.evaluator = build_evaluator(
            team, problem, plan, self.own_parts.joint if self.own_parts else None, self.folder
        )

    def _find_place(self) -> Neighbourhood:
        team, plan = self._team, self._plan
        places: list[Neighbourhood] = []
        if team.rank == 0:
            from rgf_mpi.graphs.plan import plan_network

            per_step = evaluations_of(plan.oracle, plan.directions, len(plan.x0))
            limits = [plan.steps, plan.max_evals and plan.max_evals // per_step]
            if plan.is_automatic and plan.epsilon == "auto":
                # The leaderless iteration mixes for as long as it must, and has its own warning.
                limits = []
            places, notes, self.graph = plan_network(
                plan.topology,
                team.size,
                epsilon=plan.epsilon,
                weights=plan.weights,
                undirected=plan.undirected,
                largest_component=plan.largest_component,
                seed=plan.seed,
                steps=min((limit for limit in limits if limit is not None), default=None),
                uses_epsilon=plan.kind.steps != "own",
                has_surplus=plan.kind.surplus,
                masked=plan.mask != "none",
                loss=plan.message_loss,
                delay=_ASYNCHRONOUS_DELAY if plan.asynchronous else plan.message_delay,
                gain=compressor_of(plan.compress).gain if plan.compress else 1.0,
            )
            if plan.mask != "none" and plan.seed is not None:
                notes.append("with a seed the masks are reproducible, and therefore not private.")
            if plan.leaderless:
                from rgf_mpi.engine.leaderless import why_too_slow

                if cause := why_too_slow(places[0]):
                    notes.append(f"warning: {cause}. Add edges, or leave leaderless out.")
            notes += [f"warning: {text}" for text in plan.warnings]
            if plan.workers > 1 and (plan.vectorized or self._problem.built_in):
                notes.append("warning: workers has no effect on a cost that takes all its points at once.")
            for text in notes:
                self._note(text)
        place = team.scatter(places, Neighbourhood, Phase, Weights)
        if len(place.phases) > 1:
            # For its refusals: only now is that known.
            make_plan(plan.arguments, [CHANGING_GRAPH])
        team.waiter.sources, team.waiter.targets = place.sources, place.targets
        return place

    def _key(self) -> list[int]:
        """Of this agent's random directions."""
        seed = self._plan.seed
        return [int.from_bytes(os.urandom(16)) if seed is None else seed, self._team.rank, _DIRECTIONS]

    def _swap_masks(self) -> dict[str, Any]:
        plan, place = self._plan, self.place
        if plan.mask == "none" or place.size == 1:
            return {}
        scale, dim = plan.mask_scale or 1.0, len(plan.x0)
        return swap_masks(self._team, self.sums.keys, place, plan.mask, scale, plan.seed, dim)

    def _shared_start(self, stored: dict[str, Any] | None) -> Array | None:
        """Without a step size: the mean of the agents' starts, unless a checkpoint has one."""
        team, plan = self._team, self._plan
        if not plan.is_automatic:
            return None
        if stored and stored["start"] is not None:
            start: Array = stored["start"]
        else:
            own = stored["agent"]["method"]["own"]["value"]["x"] if stored else plan.x0
            start = mean_of(self.sums, team.size, own, plan)
            if stored and "incumbent" in stored:
                # In format 2, the agents' iterates could be far worse than the best point that they shared.
                incumbent, value = stored["incumbent"]
                is_lower = self.sums.total(self.evaluator.uncounted(start[None], gaps=True)[0, 0]) <= value
                start = start if is_lower else incumbent
            # Rounding, and projections that differ by it, must not set the agents apart.
            start = team.broadcast(start)
        if project := projections.users_function(plan.project):
            projections.require_the_same(team, project, start)
        return start

    def _identity(self) -> dict[str, Any]:
        """What a resumed run must have in common with this one."""
        plan = self._plan
        return {
            "agents": self._team.size,
            **plan.digests(Scope.RUN),
            "topology": self.place.digest,
            "x0": of_array(plan.x0),
            **of_parameters(plan.method),
            **self._problem.identity,
            **({"constraints, local or coupling": "given"} if plan.has_own_parts else {}),
        }

    def _stored(self) -> dict[str, Any] | None:
        """Return the checkpoint to resume from, after giving the evaluator its part of it."""
        if self.folder is None:
            return None
        from rgf_mpi.engine.resuming import starting_state

        plan, evaluator = self._plan, self.evaluator
        stored = starting_state(self._team, self.folder, plan, self._identity(), evaluator, self._note)
        evaluator.open_ledger(self.folder.ledger, stored and stored["agent"], plan.resume)
        if stored:
            # Another machine's eigenvalues can differ in their last bits.
            self.place = self.place._replace(**stored["spectrum"])
            evaluator.policy.count = stored["agent"]["failures"]
            if witness := stored["witness"]:
                evaluator.witness, evaluator.policy.has_worked = (witness["x"], witness["value"]), True
        return stored

    def agent(self, tells_privacy: bool) -> Agent:
        """Return the agent, ready for its next step."""
        team, plan, evaluator, stored = self._team, self._plan, self.evaluator, self._stored()
        if tells_privacy and team.rank == 0:
            self._note(privacy_notice(plan, team.size))
        masks, key = (stored["masks"], stored["key"]) if stored else (self._swap_masks(), self._key())
        masked: Term = evaluator
        if masks:
            masked = evaluator.masked(net_mask(plan.mask, masks["sent"], masks["received"], len(plan.x0)))
        start, own_part = self._shared_start(stored), (stored or {}).get("own part")
        if self.own_parts:
            own_part = self.own_parts.start(evaluator, plan.x0 if start is None else start, own_part)
        team.position = 0
        agent = build_agent(team, plan, self.place, evaluator, masked, self.sums, start, key)
        if stored and stored["agent"]["step"] > 0:
            agent.has_new_tol = stored["identity"].get("tol") != plan.tol
            agent.restore(stored["agent"])
        if self.folder:
            fixed = {"start": start, "own part": own_part, "key": key, "masks": masks}
            agent.checkpoint = self._checkpointer(self.folder, agent, fixed)
            # An earlier run is not given up for one that has done nothing yet, unless its ledger is gone.
            if not (agent.k or (plan.overwrite and not plan.privacy)):
                agent.checkpoint(-1)
        team.roll_call()
        return agent

    def _checkpointer(
        self, folder: "AgentFolder", agent: Agent, fixed: dict[str, Any]
    ) -> Callable[[int], None]:
        project = projections.users_function(self._plan.project)
        fixed = {
            **fixed,
            "identity": self._identity(),
            "projection": project and projections.fingerprint(project, np.zeros(len(self._plan.x0))),
            "spectrum": {name: getattr(self.place, name) for name in ("epsilon", "gap", "mixing_gap")},
        }

        def checkpoint(all_have_reached: int) -> None:
            witness = dict(zip(("x", "value"), self.evaluator.witness or (), strict=False))
            if (own := agent.driver.steps.own).x is not None and np.isfinite(own.outputs).all():
                witness = {"x": np.append(own.x, own.local), "value": own.outputs}
            folder.save(agent.k, {**fixed, "witness": witness, "agent": agent.state()})
            folder.prune(all_have_reached)

        return checkpoint
