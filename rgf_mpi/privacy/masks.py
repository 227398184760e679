"""Zero-sum masks: an agent subtracts a random function for each out-edge, and the receiver adds it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rgf_mpi.core.errors import AgentError, user_failure
from rgf_mpi.core.types import Array

if TYPE_CHECKING:
    from rgf_mpi.graphs.neighbourhood import Neighbourhood
    from rgf_mpi.mpi.team import Team
    from rgf_mpi.privacy.keys import Keys

# The standard deviation of each family's coefficients.
DEFAULT_SCALES = {"paper": 5.0, "affine": 10.0, "quadratic": 10.0}
# Above this dimension a quadratic mask is diagonal, so that none needs an m × m matrix.
MOST_DENSE_VARIABLES = 64
# Sets a seed's masks apart from its other draws.
_MASKS = 1


class Mask(NamedTuple):
    """A family of functions of your own, for ``minimize(mask=Mask(draw, value))``.

    ``draw(rng, dim)`` returns the coefficients of one random function, always as many.
    ``value(coefficients, x)`` evaluates that function::

        Mask(draw=lambda rng, dim: rng.standard_normal(dim), value=lambda c, x: np.sin(c @ x))
    """

    draw: Callable[[Any, int], Any]
    value: Callable[[Array, Array], float]


def swap_masks(
    team: "Team",
    keys: "Keys",
    place: "Neighbourhood",
    family: str | Mask,
    scale: float,
    seed: int | None,
    dim: int,
) -> dict[str, Array]:
    """All agents call this together. Return the coefficients sent and received, in a row for each edge.

    They travel encrypted. The receiver does not draw them itself, since its NumPy may draw differently.
    """
    from rgf_mpi.mpi.exchange import swap_coefficients
    from rgf_mpi.privacy.keys import KeyStream

    def crypted(rows: Array, peers: tuple[int, ...], outwards: bool) -> Array:
        streams = (KeyStream(keys.shared_with(peer, "mask in transit")) for peer in peers)
        # The two directions between two agents have one key, and so need two names.
        parts = [
            stream.xor(row.tobytes(), name=place.rank if outwards else peer)
            for row, stream, peer in zip(rows, streams, peers, strict=True)
        ]
        return np.frombuffer(bytearray().join(parts)).reshape(rows.shape)

    if seed is None:
        # NumPy's generators are not cryptographic: the draws for one edge could give away those for the next.
        secrets = [keys.shared_with(target, f"mask from {place.rank}") for target in place.targets]
        generators = [np.random.default_rng(int.from_bytes(secret)) for secret in secrets]
    else:
        generators = [np.random.default_rng([seed, place.rank, _MASKS])] * len(place.targets)
    sent = np.array(_draw(family, scale, generators, dim))
    received = swap_coefficients(team, place, crypted(sent, place.targets, outwards=True))
    return {"sent": sent, "received": crypted(received, place.sources, outwards=False)}


def count_coefficients(family: str, dim: int) -> int:
    curvatures = dim * dim if dim <= MOST_DENSE_VARIABLES else dim
    return {"paper": 1, "affine": dim, "quadratic": dim + curvatures}[family]


def _draw(family: str | Mask, scale: float, generators: list[Any], dim: int) -> list[Array]:
    if isinstance(family, str):
        count = count_coefficients(family, dim)
        return [scale * generator.standard_normal(count) for generator in generators]
    try:
        drawn = [np.array(family.draw(generator, dim), dtype=np.float64, ndmin=1) for generator in generators]
    except (Exception, SystemExit) as error:
        raise user_failure("its mask's draw function", error) from error
    if any(one.shape != drawn[0].shape or not np.isfinite(one).all() for one in drawn):
        raise AgentError("its mask's draw function must return finite numbers, in the same shape each time.")
    return drawn


def net_mask(family: str | Mask, sent: Array, received: Array, dim: int) -> Callable[[Array], list[float]]:
    """Return the function that gives, for each row of points, the received masks less the sent ones."""
    if not isinstance(family, str):
        return lambda points: [_custom(family, sent, received, x) for x in points]
    # The built-in families are linear in their coefficients, so one evaluation serves all edges.
    net = received.sum(axis=0) - sent.sum(axis=0)
    if family == "paper":
        # A step has two points, for which plain floats are faster than arrays.
        d = float(net[0])
        return lambda points: [square * d / (1 + square) for square in np.vecdot(points, points).tolist()]
    linear, curvature = net[:dim], net[dim:] / 2
    if family == "affine":
        return lambda points: (points @ linear).tolist()
    if len(curvature) == dim:
        return lambda points: np.vecdot(points * curvature + linear, points).tolist()
    matrix = curvature.reshape(dim, dim)
    return lambda points: np.vecdot(points @ matrix + linear, points).tolist()


def _custom(family: Mask, sent: Array, received: Array, x: Array) -> float:
    total = 0.0
    try:
        for sign, edges in ((1.0, received), (-1.0, sent)):
            for coefficients in edges:
                total += sign * float(family.value(coefficients.copy(), x.copy()))
    except (Exception, SystemExit) as error:
        raise user_failure("its mask's value function", error) from error
    if not np.isfinite(total):
        raise AgentError("its mask's value function returned NaN or infinity. It must be finite everywhere.")
    return total
