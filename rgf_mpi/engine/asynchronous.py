"""The loop of agents in an asynchronous run, none of whom waits for another's evaluation.

An agent that steps ten times as often must not count ten times as much. So time is counted in rounds, the
slowest agent's steps, and each round earns every agent one unit of weight to spread over its own steps. A
step's weight scales its α, its ε and its mixing alike, so a round does what one step in unison would.
"""

import os
from collections.abc import Mapping
from math import inf, nan
from time import monotonic
from typing import Any

from rgf_mpi.core import status
from rgf_mpi.core.errors import InputError
from rgf_mpi.core.status import Termination
from rgf_mpi.engine.agent import TICK, Agent
from rgf_mpi.network.asynchronous import OPEN, PAUSE, STOP, AsynchronousLinks

# News of the rounds comes in bursts, so an agent spends what it has earned over about this many,
_ROUNDS_IN_HAND = 4.0
# and on no step more than this.
_HEAVIEST_STEP = 2.0


class AsynchronousAgent(Agent):
    def __init__(self, links: AsynchronousLinks, *parts: Any) -> None:
        super().__init__(*parts)
        self._links = links
        self._alpha, self.driver.method.alpha = self.driver.method.alpha, self._weighted_alpha
        self._weight, self._weighed = 1.0, False
        self._spent = 0.0
        self._checkpoints: list[int] = []
        self._voting = False

    @property
    def bytes_sent(self) -> float:
        return self._links.bytes_sent + self._totals.bytes_sent

    def _weighted_alpha(self, k: int) -> float:
        self._weighed = True
        own_steps = max(self._links.steps - (not self.driver.sends_g), 1)
        return self._weight * self._alpha(min(k * self.k // own_steps, self.k))

    def _weigh(self) -> None:
        in_hand, rounds_a_step = (
            self.k + _ROUNDS_IN_HAND - self._spent,
            (self.k + 1) / (self._links.steps + 1),
        )
        self._weight = min(in_hand * min(rounds_a_step, 1.0) / _ROUNDS_IN_HAND, _HEAVIEST_STEP)
        self._spent += self._weight

    def _iterate(self) -> Termination | None:
        links, callback, next_tick = self._links, self._plan.callback, 0.0
        self._start_the_clock(monotonic())
        self._checkpoints = [self.k]
        links.begin(self.driver.own)
        while True:
            self._record()
            reason, due = None, False
            if (now := monotonic()) >= next_tick:
                reason, due = self._watch_the_clock(now)
                self._team.waiter.watch(links.heard_at, links.heard_at.keys())
                next_tick = now + TICK
            if termination := self._own_end() or reason:
                return termination
            if self._checkpoint_is_asked_for(due):
                self._pause()
            if STOP in links.markers.values():
                return None
            self._step()
            if callback is not None and (termination := self._called_back(callback)):
                return termination
            # Where ranks share a core, a whole time slice of steps would hear nothing new.
            os.sched_yield()

    def _step(self) -> None:
        links, driver = self._links, self.driver
        method, own, count = driver.method, driver.own, links.steps
        self._weigh()
        share = min(self._weight, 1.0)
        driver.scale_epsilon(share)
        if not driver.sends_g:
            links.post(own, share)
        g = method.estimate(count, own)
        if driver.sends_g:
            driver.take(method.send(count, own, g), "send")
            links.post(own, share)
        driver.take(method.step(count, own, links.mix(share), g))
        if not self._weighed and self._alpha(0) and count == 0:
            raise InputError(
                "in an asynchronous run a method must take its step size from self.alpha(k) in every step, "
                "or the fast agents' costs would count for more than the slow ones'."
            )
        if driver.steps.advance and (termination := driver.steps.advance(self._weight, own)):
            method._termination = termination
        self.k = int(min(links.rounds, self._most_steps))

    def _own_end(self) -> Termination | None:
        if termination := self._concluded():
            return termination
        if self._settled():
            return status.AT_REST
        if self.k >= self._most_steps:
            return status.STEPS
        spent = self._plan.max_evals is not None and self._out_of_evaluations()
        return status.EVALUATIONS if spent else None

    def _settled(self) -> bool:
        """The vote is a total in which an objection is NaN, so that it shows neither whose nor how many."""
        rest, totals = self._rest, self.driver.method.totals
        if rest and not self._voting and self.k >= rest.next_check:
            at_rest = rest.is_at_rest(self.driver.own.x, self._links.latest(rest.name))
            totals.total("rgf-mpi: settled", 0.0 if at_rest else nan)
            self._voting = True
        if not self._voting or (objections := totals.arrived("rgf-mpi: settled")) is None:
            return False
        self._voting = False
        return bool(objections == 0)

    def _checkpoint_is_asked_for(self, by_the_clock: bool) -> bool:
        if self._place.rank or not self.checkpoint:
            return PAUSE in self._links.markers.values()
        last, every = self._checkpoints[-1], self._plan.checkpoint_every or inf
        return self.k > last and (by_the_clock or self.k // every > last // every)

    def _pause(self) -> None:
        """Close all edges, so that the checkpoints hold every share once."""
        links = self._links

        def closed() -> bool:
            links.listen()
            return STOP in links.markers.values() or OPEN not in links.markers.values()

        links.close(PAUSE)
        links.wait_until(closed)
        if self.checkpoint and STOP not in links.markers.values():
            # The markers have brought agent 0's count, so all agents give this checkpoint one name.
            self.k = int(min(links.rounds, self._most_steps))
            self._record()
            self._checkpoints = [*self._checkpoints, self.k][-self._place.diameter - 2 :]
            self.checkpoint(self._checkpoints[0])
        links.reopen()

    def _wind_down(self) -> None:
        self._links.close(STOP)
        self._links.wait_until(self._links.all_stopped)
        self._watch_the_clock(monotonic())

    def state(self) -> dict[str, Any]:
        pace = [self._spent, self._voting]
        return {**super().state(), "links": self._links.state(), "pace": pace}

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        if state["links"]:
            self._links.restore(state["links"])
        self._links.rounds = self.k
        self._spent, self._voting = state["pace"]
