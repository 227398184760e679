"""What real traffic shows, word by word, and what the benchmark's spy makes of it."""

import pickle
import sys
from collections import Counter

import numpy as np
import pytest
from jobs import ROOT

from rgf_mpi import AgentError, Method, State, minimize
from rgf_mpi.graphs.plan import plan_network
from rgf_mpi.privacy.fixed_point import carried, from_bytes
from rgf_mpi.privacy.keys import Keys, KeyStream, Pads

sys.path.append(str(ROOT / "benchmarks"))
import privacy
from spy import audit, costs, sums

pytestmark = pytest.mark.mpi(min_size=4)
both_methods = pytest.mark.parametrize("method", ["rgf", "coordinated"])

COSTS = costs.draw_costs(np.random.default_rng(0), 4)
PLACES = plan_network("paper", 4).neighbourhoods


def watched(world, method, held=COSTS, **options):
    from spy.view import View

    options = {"topology": "paper", "method": method, "steps": 150, "seed": 1, **options}
    return View(world, lambda x: costs.features(x) @ held[world.rank], np.ones(3), **options)


def in_the_clear(view):
    """Of the loop: each message and what is piggybacked on it, but only the outline of a padded sum."""
    messages = {edge: rows.tobytes() for edge, rows in view.messages.items()}
    sums = [(*one[:-1], len(one.data) if one.is_padded else one.data) for one in view.piggybacked]
    return messages, view.flooded, sums


def sums_of_collectives(view):
    totals = [call.payloads[-1] for call in view.log if call.name == "Iallreduce"]
    return [carried(digits).tolist() for digits in totals if digits.ndim == 2]


def padded_words(view):
    """Those sent."""
    sent = b"".join(one.data for one in view.piggybacked if one.is_padded and one.sender == view.rank)
    return np.frombuffer(sent, "<u8").tolist()


def switch_off_pads(monkeypatch):
    monkeypatch.setattr(Pads, "apply", lambda self, digits, name, serial: digits)


@both_methods
def test_between_two_runs_with_one_seed_only_the_words_in_the_clear_repeat(world, method):
    first, second = watched(world, method), watched(world, method)
    assert in_the_clear(first) == in_the_clear(second)
    assert any(not one.is_padded for one in first.piggybacked)
    words = [word for part in world.allgather(padded_words(first) + padded_words(second)) for word in part]
    assert len(set(words)) == len(words) > 200


@pytest.mark.parametrize("order", [[0, 3, 2, 1], [1, 2, 3, 0]])
def test_coordinated_shows_the_same_words_when_agents_swap_their_costs(world, order):
    first, swapped = watched(world, "coordinated"), watched(world, "coordinated", COSTS[order])
    assert first.result.success
    assert in_the_clear(first) == in_the_clear(swapped)
    assert sums_of_collectives(first) == sums_of_collectives(swapped)
    assert [one.tobytes() for one in first.arrivals.values()] == [
        one.tobytes() for one in swapped.arrivals.values()
    ]


@both_methods
def test_totals_depend_on_the_sum_of_the_costs_and_not_on_how_it_is_split(world, method):
    """A total of squares or of absolute values would. Later probes drift apart by rounding."""
    shift = 3 * costs.draw_costs(np.random.default_rng(1), 4)
    views = [watched(world, method, held, steps=20) for held in (COSTS, COSTS + shift - shift.mean(axis=0))]
    if world.rank == 0:
        one, other = (
            next(values for (_, name), values in view.arrivals.items() if name == view.summands[0].name)
            for view in views
        )
        assert one.any()
        np.testing.assert_allclose(other, one, rtol=1e-6)


@pytest.mark.parametrize("failing", [(1,), (0, 1, 2)])
def test_where_some_costs_fail_agent_0_gets_a_uniform_residue(world, failing):
    from spy.view import View

    class Failing(Method):
        def step(self, k, own, mixed, g):
            if k == 0:
                self.totals.collect("costs", np.full(400, np.nan if self.agent in failing else np.pi), True)
            self.totals.arrived("costs")
            return State()

    view = View(world, sum, np.ones(1), topology="complete", method=Failing(), step_size=0.1, steps=4)
    if world.rank == 0:
        assert np.isnan(*view.arrivals.values()).all()
        # Even with its own pads taken off, and with its own summand left out.
        received = sum(from_bytes(one.data, one.width).astype(np.int64) for one in view.piggybacked)
        digits = Pads(added=view.keys.values()).apply(received, *view.piggybacked[0].name)
        bits = np.unpackbits(carried(digits).view(np.uint8), axis=1)
        assert np.abs(bits.mean(axis=0) - 0.5).max() < 0.17


def test_no_key_is_sent_and_nothing_is_unpickled(world, monkeypatch):
    for name in ("loads", "load", "Unpickler"):
        monkeypatch.delattr(pickle, name)
    with pytest.raises(AgentError, match="agent 3 failed"):
        minimize(lambda x: 1 / (world.rank - 3), [0.0])
    keys, shared_with = [], Keys.shared_with
    monkeypatch.setattr(Keys, "shared_with", lambda *given: keys.append(key := shared_with(*given)) or key)
    view = watched(world, "coordinated", mask="affine", seed=None, steps=5, topology="complete")
    monkeypatch.undo()
    traffic = b"".join(payload.tobytes() for call in view.log for payload in call.payloads)
    assert len(set(keys)) == 9, "for pads, for a mask and for its transit, with each other agent"
    assert not any(key[:8] in traffic for key in keys)


def test_the_comparison_notices_that_rgf_shows_who_holds_which_cost(world):
    first, swapped = watched(world, "rgf"), watched(world, "rgf", COSTS[[0, 3, 2, 1]])
    assert in_the_clear(first) != in_the_clear(swapped)


@both_methods
@pytest.mark.filterwarnings("ignore:mixing at epsilon")
def test_a_resumed_run_pads_afresh_and_no_pad_serves_twice(world, monkeypatch, shared_folder, method):
    xor, uses = KeyStream.xor, Counter()

    def counted(stream, data, *label):
        uses[bytes(xor(stream, bytes(16), *label))] += 1
        return xor(stream, data, *label)

    monkeypatch.setattr(KeyStream, "xor", counted)
    whole = watched(world, method)
    # The run then ends just after agent 1 has sent its first summand, which is still under way.
    cut = world.bcast(whole.summands[0].step + 2 - PLACES[0].diameter, 1)
    parts = [watched(world, method, stop=stop, out=shared_folder, resume=True) for stop in (cut, None)]
    np.testing.assert_array_equal(parts[1].result.x, whole.result.x)
    assert set(uses.values()) == {1}
    names = [{one.name for one in view.piggybacked if one.is_padded} for view in parts]
    assert world.rank != 1 or names[0] & names[1], "sent again"
    words = [word for view in (whole, *parts) for word in padded_words(view)]
    assert len(set(words)) == len(words)
    stored = b"".join(path.read_bytes() for path in shared_folder.rglob("*.npz"))
    assert not any(key in stored for view in parts for key in view.keys.values())


@pytest.mark.parametrize("pads", [True, False])
def test_after_the_handover_no_message_holds_a_summand(world, monkeypatch, pads):
    """The summands hold an agent's own values and differences, and so its gradient."""
    if not pads:
        switch_off_pads(monkeypatch)
    view = watched(world, "rgf")
    traffic = b"".join(payload.tobytes() for call in view.log for payload in call.payloads)
    own = np.concatenate([summand.values.ravel() for summand in view.summands if summand.request])
    # Round numbers, such as counts, turn up anywhere.
    own = own[np.isfinite(own) & (np.float32(own) != own)]
    assert len(own) > 10
    as_float = [number.tobytes() in traffic for number in own]
    fields = [field for form in sums.FORMS.values() for field in carried(form.encode(own))]
    as_field = [field.tobytes() in traffic for field in fields]
    assert not any(as_float)
    assert world.allreduce(any(as_field)) > 0 if not pads else not any(as_field)
    assert {rows.shape[1] for rows in view.messages.values()} == {4 * costs.DIM + 2}, "x, y and the trackers"


def test_a_partial_sum_opens_only_to_all_the_other_agents_together(world):
    view = watched(world, "coordinated")
    keys, messages, summands = zip(
        *world.allgather((view.keys, view.piggybacked, view.summands)), strict=True
    )
    from_1 = [one for one in messages[2] if one.sender == 1]
    assert not list(sums.opened(from_1, keys[0] | keys[2], PLACES))
    read = list(sums.opened(from_1, keys[0] | keys[2] | keys[3], PLACES))
    assert [numbers.tolist() for _, _, numbers in read] == [one.values.tolist() for one in summands[1]]


def spied(world, name):
    """Each spy's relative error, in the curvature and in the linear part."""
    return np.array(world.bcast(privacy.figures(name, "none", None, 1, 500)[1]))


@pytest.mark.parametrize("name", ["coordinated", "coordinated, ring"])
def test_against_coordinated_the_spy_is_no_better_than_a_guess(world, name):
    np.testing.assert_allclose(spied(world, name), 1, atol=1e-4)


def test_without_pads_the_same_spy_recovers_the_costs(world, monkeypatch):
    switch_off_pads(monkeypatch)
    as_rank_0, _, _ = spied(world, "coordinated")
    _, _, as_colluders = spied(world, "coordinated, ring")
    assert max(*as_rank_0, *as_colluders) < 1e-6


@pytest.mark.parametrize("name", ["rgf, given steps", "dgd", "push-sum", "push-pull"])
@pytest.mark.slow
def test_the_spy_reads_much_of_a_cost_from_unmasked_vectors(world, name):
    assert spied(world, name).mean(axis=0).max() < 0.6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mask", "scale", "hidden"),
    [("none", None, [0, 0]), ("paper", 5, [0, 0]), ("affine", 10, [0, 1]), ("quadratic", 10, [1, 1])],
)
@pytest.mark.filterwarnings("ignore:.*mask")
def test_the_trackers_show_a_neighbour_all_that_no_mask_hides(world, mask, scale, hidden):
    _, as_a_neighbour, _ = np.array(world.bcast(privacy.figures("rgf", mask, scale, 2, 300)[1]))
    assert (as_a_neighbour > 0.9).tolist() == hidden
    assert (as_a_neighbour > 0.01).tolist() == hidden


@both_methods
@pytest.mark.parametrize("noise_factor", [1.0, 0.5])
@pytest.mark.slow
def test_the_audit_finds_the_privacy_that_is_claimed_and_notices_halved_noise(world, method, noise_factor):
    """At so large an ε, a few runs suffice: either verdict is wrong about once in 10⁴ times."""
    found = world.bcast(audit.audit(method, 60.0, 16, noise_factor))
    assert found.passes(standard_errors=5) == (noise_factor == 1)
    assert found.mu > found.claimed_mu - 5 * found.standard_error, "the spy is as good as can be"
