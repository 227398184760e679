"""Runs a real job, and keeps what one rank can know of it: its traffic, and its own process."""

import copy
import sys
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from rgf_mpi import minimize
from rgf_mpi.engine import set_up
from rgf_mpi.engine.agreements import SILENCE
from rgf_mpi.engine.driver import Driver
from rgf_mpi.mpi import exchange
from rgf_mpi.network import totals
from rgf_mpi.privacy.keys import Keys

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from wiretap import SENDS, tapped


class Piggybacked(NamedTuple):
    sender: int
    receiver: int
    is_padded: bool
    # The code of the total's name, and its serial number.
    name: tuple[int, int]
    # Of a padded one: the digits of each number.
    width: int
    data: bytes


class Summand(NamedTuple):
    step: int
    name: str
    values: np.ndarray
    # What a solver had asked for, if this is the reply.
    request: object


class View:
    def __init__(self, world, cost, x0, watch=None, stop=None, **options):
        """watch(steps) is called before each step, and returns what is public of this agent's steps.

        stop is a step at which to ask all agents to stop.
        """
        self.rank, self.size, self.x0 = world.rank, world.size, x0
        # By step and name: what the totals brought. In order: this agent's own summands.
        self.arrivals, self.summands, self.watched = {}, [], []
        # By edge: the mask's coefficients, and the key of the pads that its first rank adds.
        self.masks, self.keys = {}, {}
        self._k, self._watch, self._stop = 0, watch, stop
        with pytest.MonkeyPatch.context() as patch:
            comm, self.log = tapped(world, patch)
            for owner, name, spy in (
                (Driver, "start", self._start),
                (set_up, "swap_masks", self._swap_masks),
                (Keys, "shared_with", self._shared_with),
            ):
                patch.setattr(owner, name, _around(getattr(owner, name), spy))
            self.result = minimize(cost, x0, comm=comm, callback=self._after_step, **options)
        self._sort_traffic()

    def _shared_with(self, shared_with, keys, peer, purpose):
        key = shared_with(keys, peer, purpose)
        if purpose == "pads":
            self.keys[min(self.rank, peer), max(self.rank, peer)] = key
        return key

    def _swap_masks(self, swap_masks, team, keys, place, *given):
        masks = swap_masks(team, keys, place, *given)
        self.masks |= {(self.rank, to): row for to, row in zip(place.targets, masks["sent"], strict=True)}
        self.masks |= {(of, self.rank): row for of, row in zip(place.sources, masks["received"], strict=True)}
        return masks

    def _start(self, start, driver, *given, **named):
        self.method, self._steps, post = copy.copy(driver.method), driver.steps, driver.method.totals._post
        take, contribute = post.take, post.contribute

        def taken(name):
            if (values := take(name)) is not None:
                self.arrivals[self._k, name] = values.copy()
            return values

        def contributed(name, values, **named):
            request = self._steps.bridge and self._steps.bridge.request
            self.summands.append(Summand(self._k, name, np.array(values, float), request))
            contribute(name, values, **named)

        post.take, post.contribute = taken, contributed
        start(driver, *given, **named)
        self._after_step()

    def _after_step(self, now=None):
        self._k = now.nit if now else 0
        if self._watch:
            self.watched.append(self._watch(self._steps))
        return self._k == self._stop

    def replies_of_the_others(self):
        """On agent 0: each of the solver's requests, and the sum of the replies less this agent's own."""
        own = [summand for summand in self.summands if summand.request is not None]
        sums = [values for (_, name), values in self.arrivals.items() if name == own[0].name]
        return [(one.request, total - one.values) for one, total in zip(own, sums, strict=False)]

    def _sort_traffic(self):
        messages, self.flooded, self.piggybacked = defaultdict(list), defaultdict(list), []
        for call in self.log:
            edge = (self.rank, call.peer) if call.name in SENDS else (call.peer, self.rank)
            if call.tag == exchange._STEP_TAG:
                messages[edge].append(call.payloads[0][:-1])
            elif call.tag == exchange._PIGGYBACK_TAG:
                words, first = call.payloads[0], len(SILENCE) // 8
                end = first + int(words[first - 1])
                self.flooded[edge] += words[first:end].tolist()
                self.piggybacked += _split(edge, words[end:].tobytes())
        # By edge: each step's message.
        self.messages = {edge: np.array(rows) for edge, rows in messages.items()}


def _around(function, spy):
    return lambda *given, **named: spy(function, *given, **named)


def _split(edge, data):
    while data:
        direction, code, serial, width, length = totals._HEADER.unpack_from(data)
        end = totals._HEADER.size + length
        yield Piggybacked(*edge, direction == totals._UP, (code, serial), width, data[end - length : end])
        data = data[end:]
