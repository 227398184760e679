"""The loop of agents that keep in step: send, evaluate, receive, update."""

from collections.abc import Mapping
from math import inf
from time import monotonic
from typing import Any

from rgf_mpi.core import status
from rgf_mpi.core.flood import Flood
from rgf_mpi.core.status import Termination
from rgf_mpi.engine.agent import TICK, Agent
from rgf_mpi.engine.agreements import SILENCE, Agreements
from rgf_mpi.engine.fusing import FusedStep
from rgf_mpi.mpi.exchange import Exchange
from rgf_mpi.network.links import Links, PerfectLinks


class SynchronousAgent(Agent):
    def __init__(self, links: Links, *parts: Any) -> None:
        super().__init__(*parts)
        self._links = links
        self._fused = None
        if isinstance(links, PerfectLinks) and links.is_padded:
            self._fused = FusedStep(self.driver, links)
        self._agreements = Agreements(self._place.diameter, self.driver.steps.flood or Flood())
        self._words = b""
        self._next_event: float = 0
        # The exchange that has been started and not finished.
        self._open: Exchange | None = None

    @property
    def bytes_sent(self) -> float:
        return self._links.bytes_sent(self.k) + self._totals.bytes_sent + self._agreements.flood.bytes_sent

    def _iterate(self) -> Termination | None:
        driver, totals, trace, callback = self.driver, self._totals, self.trace, self._plan.callback
        method, own, take, advance = driver.method, driver.own, driver.take, driver.steps.advance
        post, mix, exchanges = (self._fused or self._links).post, self._links.mix, self._links.exchanges
        estimate, step, sends_g, outgoing = method.estimate, method.step, driver.sends_g, totals.outgoing
        budgeted, period, exchange = self._plan.max_evals is not None, len(exchanges), exchanges[0]
        k, next_tick, fused, flood = self.k, 0.0, self._fused, self._agreements.flood
        self._start_the_clock(now := monotonic())
        while True:
            if now >= next_tick:
                self._tick(now)
                next_tick = now + TICK
            if k >= trace.next_step:
                self._record()
            spent = budgeted and self._out_of_evaluations()
            if (k >= self._next_event or spent or method._termination) and (
                termination := self._attend(spent)
            ):
                self._tick(monotonic())
                return termination

            if sends_g:
                g = estimate(k, own)
                take(method.send(k, own, g), "send")
            post(k, own)
            if period > 1:
                exchange = self._exchange_of(k)
            if has_extras := bool(self._words or outgoing):
                exchange.start_with(self._extras(exchange, self._words))
            else:
                exchange.start()
            self._open, totals.started = exchange, k + 1
            if fused:
                g = fused.estimate(k, own.x)
            elif not sends_g:
                g = estimate(k, own)
            now = exchange.wait()
            self._open, totals.heard = None, k + 1
            if has_extras or any(exchange.piggybacked_lengths()):
                self._listen(exchange)
                if self._agreements.halting:
                    return None

            if fused:
                fused.update(k, g)
            else:
                take(step(k, own, mix(k), g))
            if advance:
                flood.bytes_sent += flood.values.nbytes * len(exchange.targets)
                method._termination = advance(1, own) or method._termination
                if len(flood.values):
                    self._next_event = 0
            self.k = k = k + 1
            if callback is not None:
                self._request_stop(self._called_back(callback))

    def _exchange_of(self, k: int) -> Exchange:
        exchange = self._links.exchanges[k % len(self._links.exchanges)]
        self._team.waiter.sources = exchange.sources
        return exchange

    def _extras(self, exchange: Exchange, words: bytes) -> dict[int, bytes]:
        outgoing = self._totals.outgoing
        return {
            target: (words or SILENCE) + outgoing.pop(target, b"")
            for target in exchange.targets
            if words or target in outgoing
        }

    def _listen(self, exchange: Exchange) -> None:
        # All words are heard first, so that a total which fails this agent cannot hide a stop.
        for for_totals in [self._agreements.hear(message) for message in exchange.piggybacked()]:
            self._totals.hear(for_totals)
        self._next_event = 0

    def _request_stop(self, reason: Termination | None) -> None:
        if reason:
            self._agreements.request_stop(self.k, reason)
            self._next_event = 0

    def _tick(self, now: float) -> None:
        reason, checkpoint = self._watch_the_clock(now)
        self._request_stop(reason)
        if checkpoint:
            self._agreements.request_checkpoint(self.k)
            self._next_event = 0

    def _attend(self, spent: bool) -> Termination | None:
        """Do what is due before step k, and say why the run ends here, if it does."""
        k, agreements, due = self.k, self._agreements, [self._most_steps]
        if self._rest:
            if k >= self._rest.next_check:
                agreements.vote(
                    k, self._rest.is_at_rest(self.driver.own.x, self._links.latest(self._rest.name))
                )
            due += [self._rest.next_check, agreements.vote_ends]
        if termination := self._concluded():
            return termination
        if agreements.converged(k):
            return status.AT_REST
        if k >= self._most_steps or spent:
            return status.STEPS if k >= self._most_steps else status.EVALUATIONS
        if k >= agreements.stop_at:
            return agreements.reason

        if self.checkpoint:
            every = self._plan.checkpoint_every
            if k > self._first_step and (k == agreements.checkpoint_at or (every and k % every == 0)):
                # This agent has heard, through others, from every agent's step k − diameter.
                self.checkpoint(k - max(self._place.diameter, 1))
            due.append((k // every + 1) * every if every else inf)
        self._words = agreements.words(k)
        self._next_event = k + 1 if self._words else min(step for step in due if step > k)
        return None

    def _wind_down(self) -> None:
        agreements, k, exchange = self._agreements, self._totals.started, self._open
        while True:
            if exchange:
                exchange.wait()
                for message in exchange.piggybacked():
                    agreements.hear(message)
            agreements.request_stop(k, None)
            if k >= min(agreements.stop_at, self._most_steps):
                break
            exchange = self._exchange_of(k)
            exchange.start_with(dict.fromkeys(exchange.targets, agreements.words(k)))
            k += 1
        self._team.waiter.sources = self._place.sources

    def close(self) -> None:
        super().close()
        for exchange in self._links.exchanges:
            exchange.close()

    def _ended_apart(self) -> None:
        super()._ended_apart()
        # States from different steps do not make a checkpoint.
        self.checkpoint = None

    def state(self) -> dict[str, Any]:
        vote = [self._agreements.vote_ends, self._agreements.objection_to]
        return {**super().state(), "vote": vote, "links": self._links.state()}

    def restore(self, state: Mapping[str, Any]) -> None:
        super().restore(state)
        if not self.has_new_tol:
            self._agreements.vote_ends, self._agreements.objection_to = state["vote"]
        if state["links"]:
            self._links.restore(state["links"])
        # Sums that were under way get a head start, and so are still on time.
        if not self._team.roll_call(self._team.rank if self._totals.outgoing else -1):
            for k in range(self._totals.up + self._totals.down):
                exchange = self._exchange_of(k)
                exchange.start_with(self._extras(exchange, b""))
                exchange.wait()
                self._listen(exchange)
            self._team.waiter.sources = self._place.sources
