"""Reads the totals: takes off the pads that the spies know, and explains what is left by the costs."""

from collections import Counter

import numpy as np

from rgf_mpi.network import totals
from rgf_mpi.privacy.fixed_point import COMPACT, WIDE, from_bytes
from rgf_mpi.privacy.keys import Pads
from spy.costs import features
from spy.inference import Evidence

FORMS = {form.width: form for form in (COMPACT, WIDE)}


def summed_by(places, sender):
    """The agents whose summands are in what this one sends."""
    return (sender, *(agent for child in places[sender].pushed_by for agent in summed_by(places, child)))


def opened(messages, keys, places):
    """Yield the agents, name and numbers of each partial sum that these keys suffice to read."""
    for message in messages:
        if message.is_padded:
            inside = summed_by(places, message.sender)
            # The pads of the partners outside cancel those that were applied inside.
            pads = Pads(
                added=[key for (first, last), key in keys.items() if last in inside and first not in inside],
                subtracted=[
                    key for (first, last), key in keys.items() if first in inside and last not in inside
                ],
            )
            digits = pads.apply(from_bytes(message.data, message.width).astype(np.int64), *message.name)
            if np.isfinite(numbers := FORMS[message.width].decode(digits)).any():
                yield inside, message.name, numbers


def points_of(request):
    return np.vstack([request.points[:0], *request.batches()])


def linear_maps(view):
    """By the name of each reply to a solver: the matrix that turns a cost's coefficients into its values."""
    serials, maps = Counter(), {}
    for summand in view.summands:
        serials[summand.name] += 1
        if summand.request is not None:
            maps[totals.code_of(summand.name), serials[summand.name]] = features(points_of(summand.request))
    return maps


def evidence(partial_sums, maps):
    for agents, name, numbers in partial_sums:
        matrix = maps[name]
        # With smaller errors, the rounding of the spy's own least squares would show in its figures.
        errors = 1e-10 * np.abs(matrix).max(axis=1)
        yield Evidence(agents, matrix / errors[:, None], numbers[: len(matrix)] / errors)
