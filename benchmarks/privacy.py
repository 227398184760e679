"""What curious agents learn of the others' costs, from every word that they send or receive.

python benchmarks/privacy.py [--trials 6] [--methods NAME ...]
python benchmarks/privacy.py --recoveries | --audit [--trials N]    (see spy/recoveries.py and spy/audit.py)

Four agents hold costs |Ax − b|² in 3 variables. The spies follow the protocol, know it, and know the form
and distribution of the costs and masks. They are also given the global cost. Each figure is the error of
their estimate of the others' costs, over that of a guess from their own costs and the global one alone.
"""

import argparse
from itertools import permutations

import numpy as np
from launching import header, on_ranks, row
from spy import audit, costs, inference, recoveries, sums, trackers, vectors

from rgf_mpi import AgentError
from rgf_mpi.graphs.plan import plan_network

STEPS, DRAWS = 1000, 500
GIVEN = {"step_size": 0.05}
METHODS = {
    "coordinated": {"method": "coordinated"},
    # Here rank 2 receives the summand of a single agent, and ranks 0 and 2 surround both of the others.
    "coordinated, ring": {"method": "coordinated", "topology": "ring"},
    "rgf": {"method": "rgf"},
    "rgf, given steps": {"method": "rgf", **GIVEN},
    "dgd": {"method": "dgd", **GIVEN},
    "push-sum": {"method": "push-sum", **GIVEN},
    "push-pull": {"method": "push-pull", **GIVEN},
}
MASKS = [("none", None), ("paper", 5), ("affine", 10), *(("quadratic", scale) for scale in (1, 3, 10))]
SPIES = {"rank 0": (0,), "neighbour": (2,), "two colluders": (0, 2)}


def overheard(view, options):
    """Return this rank's evidence from the vectors in the clear, and the means to explain any partial sum."""
    if options["method"] == "coordinated":
        return [], sums.linear_maps(view)
    if "step_size" in options:
        return vectors.of_given_steps(view, options["method"]), {}
    return trackers.of_the_trackers(view), {}


def trial(world, name: str, mask: str, scale: float | None, seed: int, steps: int):
    """Rank 0 gets the worst agent's gap, and squared errors by spy, kind of estimate and part of the cost."""
    from spy.view import View

    truth, x0 = costs.draw_costs(np.random.default_rng([seed, 99]), costs.AGENTS), np.ones(costs.DIM)
    options = {"topology": "complete", "steps": steps, "seed": seed, **METHODS[name]}
    own, watch = truth[world.rank], trackers.public_part if name == "rgf" else None
    view = View(world, lambda x: costs.features(x) @ own, x0, watch, mask=mask, mask_scale=scale, **options)
    heard = overheard(view, options) if any(world.rank in ranks for ranks in SPIES.values()) else None
    seen = world.gather((view.masks, view.keys, view.piggybacked, heard, view.result.x))
    if world.rank:
        return None
    masks, keys, piggybacked, heard, answers = zip(*seen, strict=True)
    places = plan_network(options["topology"], world.size).neighbourhoods
    edges, total = [(place.rank, target) for place in places for target in place.targets], truth.sum(axis=0)

    errors = []
    for ranks in SPIES.values():
        evidence, maps = heard[ranks[0]]
        if maps:
            messages = [message for rank in ranks for message in piggybacked[rank]]
            readable = sums.opened(messages, _pooled(keys, ranks), places)
            evidence = list(sums.evidence(readable, maps))
        known = {rank: truth[rank] for rank in ranks}, total, edges, mask, scale, _pooled(masks, ranks)
        errors.append(_squared_errors(truth, known, evidence))
    gaps = costs.features(np.array([x0, *answers])) @ total - costs.least_value(total)
    return gaps[1:].max() / gaps[0], errors


def _squared_errors(truth, known, evidence):
    """With the evidence and without, in the curvature and the linear part."""
    squares = [(inference.estimate(*known, given) - truth) ** 2 for given in (evidence, [])]
    return [[one[:, part].sum() for part in (costs.CURVATURE, costs.LINEAR)] for one in squares]


def _relative(errors):
    errors = np.sqrt(np.sum(errors, axis=0))
    return (errors[..., 0, :] / errors[..., 1, :]).tolist()


def handed_the_masked_costs(mask: str, scale: float | None, ranks: tuple[int, ...], draws: int):
    """All traffic is made from the masked costs, so no run of any length or method can tell more."""
    generator, basis, errors = np.random.default_rng(1), costs.mask_basis(mask), []
    edges, exact = list(permutations(range(costs.AGENTS), 2)), inference.EXACT * np.eye(costs.SIZE)
    for _ in range(draws):
        truth = costs.draw_costs(generator, costs.AGENTS)
        masks, masked = (
            {edge: generator.normal(0, scale or 0, basis.shape[1]) for edge in edges},
            truth.copy(),
        )
        for edge, coefficients in masks.items():
            masked[list(edge)] += np.outer([-1, 1], basis @ coefficients)
        own_masks = {edge: masks[edge] for edge in edges if {*edge} & {*ranks}}
        known = {rank: truth[rank] for rank in ranks}, truth.sum(axis=0), edges, mask, scale, own_masks
        handed = [inference.Evidence((agent,), exact, exact @ cost) for agent, cost in enumerate(masked)]
        errors.append(_squared_errors(truth, known, handed))
    return _relative(errors)


def _pooled(by_rank, ranks):
    return {edge: value for rank in ranks for edge, value in by_rank[rank].items()}


def figures(name: str, mask: str, scale: float | None, trials: int, steps: int):
    """Return the gaps of the trials that ended, and each spy's relative errors."""
    from mpi4py import MPI

    world, results = MPI.COMM_WORLD, []
    for seed in range(trials):
        try:
            results.append(trial(world, name, mask, scale, seed, steps))
        except AgentError as error:
            if not world.allreduce("diverged" in str(error)):
                raise
    if world.rank or not results:
        return [], None
    gaps, errors = zip(*results, strict=True)
    return gaps, _relative(errors)


def for_each_mask(name: str, trials: int):
    return [figures(name, mask, scale, trials, STEPS) for mask, scale in MASKS]


def _cell(errors) -> str:
    return "{:.2f} / {:.2f}".format(*errors)


def table_of_masks(methods: list[str], trials: int) -> None:
    header("method", "mask", *SPIES, "median gap", "worst gap")
    for name in methods:
        table = on_ranks(4, "privacy", "for_each_mask", name, trials)
        for (mask, scale), (gaps, errors) in zip(MASKS, table, strict=True):
            cells = map(_cell, errors) if errors else [""] * len(SPIES)
            diverged = trials - len(gaps)
            median = np.median([*np.abs(gaps), *[np.inf] * diverged])
            worst = f"{diverged} diverged" if diverged else f"{max(np.abs(gaps)):.0e}"
            row(name, f"{mask} {scale or ''}".strip(), *cells, f"{median:.0e}" * int(median < np.inf), worst)
    header("handed the masked costs", "one spy", "two colluders")
    for mask, scale in MASKS:
        pairs = (handed_the_masked_costs(mask, scale, ranks, DRAWS) for ranks in ((0,), (0, 2)))
        row(f"{mask} {scale or ''}".strip(), *map(_cell, pairs))
    print("\nCurvature / linear part: 1 is no better than the guess, and 0 is the cost itself.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--trials", type=int)
    parser.add_argument("--recoveries", action="store_true")
    parser.add_argument("--audit", action="store_true")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    flags = parser.parse_args()
    if flags.recoveries:
        recoveries.main(flags.trials or 100)
    elif flags.audit:
        audit.main(flags.trials or 200)
    else:
        table_of_masks(flags.methods, flags.trials or 6)


if __name__ == "__main__":
    main()
