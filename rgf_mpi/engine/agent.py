"""What an agent does around its steps, at whatever pace: budgets, callbacks, the clock and its state."""

from collections.abc import Callable, Mapping
from math import inf
from typing import Any

import numpy as np

from rgf_mpi.core import status
from rgf_mpi.core.digests import token
from rgf_mpi.core.errors import AgentError, user_failure
from rgf_mpi.core.status import Termination
from rgf_mpi.core.types import Array
from rgf_mpi.engine.driver import Driver
from rgf_mpi.engine.plan import Plan
from rgf_mpi.engine.scipy_habits import callback_advice
from rgf_mpi.graphs.neighbourhood import Neighbourhood
from rgf_mpi.mpi.signals import interruption
from rgf_mpi.mpi.team import Team
from rgf_mpi.network.totals import TotalsPost
from rgf_mpi.numerics.rest import RestTest
from rgf_mpi.problems.evaluator import Evaluator
from rgf_mpi.records.result import Result
from rgf_mpi.records.trace import Trace

# Seconds between looks at the clock's concerns: signals, the time limit, checkpoints and progress.
TICK = 0.1
_FIRST_CHECKPOINT, _CHECKPOINT_INTERVAL = 2.0, 60.0


class Agent:
    def __init__(
        self,
        team: Team,
        place: Neighbourhood,
        plan: Plan,
        evaluator: Evaluator,
        driver: Driver,
        totals: TotalsPost,
        rest: RestTest | None,
    ) -> None:
        self._team, self._place, self._plan, self._rest = team, place, plan, rest
        self.evaluator, self.driver, self._totals = evaluator, driver, totals
        self.k = 0
        # Whether a resumed run has another tol, and so may have to go on.
        self.has_new_tol = False
        self.trace = Trace(len(plan.x0))
        self.seconds_iterating = 0.0
        # Called with a step that all agents are known to have reached.
        self.checkpoint: Callable[[int], None] | None = None
        self.show_progress: Callable[[int, int], None] | None = None
        self._most_steps = inf if plan.steps is None else plan.steps
        self._most_evaluations = (plan.max_evals or 0) - plan.set_aside
        # Where and when this call of run() began.
        self._first_step = 0
        self._began = self._last_tick = self._checkpoint_due = 0.0
        # The most evaluations that one step has made beyond those that the method declared.
        self._undeclared = 0
        self._expected_count = inf

    def run(self) -> Termination:
        """Iterate until all agents stop. If any has failed, all raise."""
        self._team.position = self.k
        termination = None
        try:
            termination = self.driver.guarded(self._iterate)
        except Exception as error:
            self._team.position = self.k
            self._team.fail(error)
        self._wind_down()
        return self._agree_on(termination)

    def _iterate(self) -> Termination | None:
        """Return why this agent stops, or None if another has."""
        raise NotImplementedError

    def _wind_down(self) -> None:
        """Pass the end on without evaluating, so that no message is left in flight."""
        raise NotImplementedError

    def close(self) -> None:
        if bridge := self.driver.steps.bridge:
            bridge.close()

    @property
    def bytes_sent(self) -> float:
        raise NotImplementedError

    def _agree_on(self, termination: Termination | None) -> Termination:
        team = self._team
        if team.roll_call(token((self.k, termination and termination.message))):
            assert termination is not None
            return termination
        ends = team.gather((self.k, termination), Termination)
        stated = min((end for end in ends if end[1]), key=lambda end: end[0], default=(0, None))
        self.k, agreed = team.broadcast((max(k for k, _ in ends), stated[1]) if ends else None, Termination)
        assert agreed is not None
        self._ended_apart()
        return agreed

    def _ended_apart(self) -> None:
        self._record()

    def _start_the_clock(self, now: float) -> None:
        self._first_step = self.k
        self._began = self._last_tick = now
        self._checkpoint_due = now + _FIRST_CHECKPOINT

    def _watch_the_clock(self, now: float) -> tuple[Termination | None, bool]:
        """Return the reason to stop, and whether to ask for a checkpoint."""
        plan, elapsed = self._plan, now - self._began
        self.seconds_iterating += now - self._last_tick
        self._last_tick = now
        if self.show_progress:
            self.show_progress(self.k, self.evaluator.count)
        by_clock = self.checkpoint and plan.checkpoint_every is None and self._place.rank == 0
        if due := bool(by_clock and now >= self._checkpoint_due):
            self._checkpoint_due = now + min(elapsed / 2, _CHECKPOINT_INTERVAL)
        # Agreeing to stop takes as many steps as the diameter, so ask that much earlier.
        diameter = self._place.diameter
        time_to_agree = diameter * elapsed / max(self.k - self._first_step, diameter, 1)
        return interruption(self._team.started - time_to_agree, plan.max_time), due

    def _record(self) -> None:
        while self.trace.next_step <= self.k:
            self.trace.record(self.evaluator.count, self.bytes_sent, *self.driver.vectors())

    def _concluded(self) -> Termination | None:
        """What the method has ended with, once any steps that the user has asked for are taken."""
        waits = self._plan.runs_all_steps and self.k < self._most_steps
        return None if waits else self.driver.method._termination

    def _out_of_evaluations(self) -> bool:
        """Whether the next step would pass max_evals."""
        count = self.evaluator.count
        if not self._plan.kind.built_in:
            self._undeclared = max(self._undeclared, int(max(count - self._expected_count, 0)))
        self._expected_count = count + self.driver.method.evaluations(self.driver.own)
        return self._expected_count + self._undeclared > self._most_evaluations

    def result(self, termination: Termination | None = None, answer: Array | None = None) -> Result:
        """Without an answer that all agents share, x is the own iterate."""
        parameters, (x, y) = self._plan.parameters, self.driver.vectors()
        x = parameters.external(x if answer is None else answer.copy())
        result = Result(x, y, self.k, self.evaluator.count, *(termination or ())[:2])
        result.params = parameters.named(x) if parameters.names else None
        result.bytes_sent = None if np.isnan(self.bytes_sent) else int(self.bytes_sent)
        result.failures, result.privacy = self.evaluator.failures, self.evaluator.spent
        is_planned = termination and termination.out_of_budget and self._plan.kind.built_in
        if result.privacy and self._plan.privacy and not is_planned:
            # The number of rounds may depend on the noised data, and then only the whole budget is a bound.
            result.privacy = result.privacy._replace(epsilon=self._plan.privacy.epsilon)
        if handover := self.driver.steps.handover:
            result.handover = handover._replace(x=parameters.external(handover.x.copy()))
        return result

    def _called_back(self, callback: Callable[[Result], object]) -> Termination | None:
        try:
            answer = callback(self.result())
        except StopIteration:
            answer = True
        except (Exception, SystemExit) as error:
            raise AgentError(f"{user_failure('its callback', error)}{callback_advice(error)}") from error
        # Not any truthy value: a callback that only logs may well return a count of characters.
        return status.CALLBACK if isinstance(answer, bool | np.bool_) and answer else None

    def state(self) -> dict[str, Any]:
        return {
            "step": self.k,
            "evaluations": self.evaluator.count,
            "failures": self.evaluator.failures,
            "rounds spent": (spent := self.evaluator.spent) and spent.rounds,
            "undeclared": self._undeclared,
            "seconds": [self.evaluator.seconds, self._team.waiter.seconds, self.seconds_iterating],
            "method": self.driver.state(),
            "totals": self._totals.state(),
            "settling": self._rest.state() if self._rest else {},
            "trace": self.trace.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """All agents call this together."""
        self.k, self.evaluator.count = state["step"], state["evaluations"]
        self._undeclared = state["undeclared"]
        self.evaluator.seconds, self._team.waiter.seconds, self.seconds_iterating = state["seconds"]
        self._totals.restore(state["totals"])
        self._totals.started = self._totals.heard = self.k
        self.driver.restore(state["method"])
        if self._rest:
            self._rest.restore(state["settling"])
        self.trace.restore(state["trace"])
        bridge = self.driver.steps.bridge
        if bridge and (x := self._team.broadcast(bridge.restart_at)) is not None:
            self._totals.forget()
            bridge.restart(x)
        self._totals.resume(*self._team.broadcast(self._totals.public()))
        if self._plan.is_automatic:
            # In formats 2 and 3, only agent 0 may know of the end.
            ended = self._team.broadcast(self.driver.method._termination, Termination)
            goes_on = ended and self._team.broadcast(self._goes_on(ended))
            self.driver.method._termination = None if goes_on else ended

    def _goes_on(self, ended: Termination) -> bool:
        """Whether a run that had ended has more to do under its new limits."""
        if (bridge := self.driver.steps.bridge) and bridge.has_begun:
            return bridge.reopen()
        return self.has_new_tol or ended.out_of_budget
