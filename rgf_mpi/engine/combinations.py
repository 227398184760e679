"""Which options combine. Every refusal of a combination comes from this table, and so does the manual's."""

from collections.abc import Collection, Iterator
from enum import StrEnum
from typing import NamedTuple

from rgf_mpi.engine.declaring import declared
from rgf_mpi.engine.settings import Settings
from rgf_mpi.methods.oracles import GAUSSIAN, ORACLES
from rgf_mpi.privacy.masks import DEFAULT_SCALES

# A part of a run is an option that is not at its default, a method, an oracle, or one of these.
# "no " before any of them stands for its absence.
DEFAULT, DEFAULT_BY_NAME = "rgf without a step_size", "method='rgf' without a step_size"
OWN_METHOD, EXTERNAL = "a Method of your own", "the method External"
RESIDUALS, LOSSES, ROBUST = "returns='residuals'", "returns='losses'", "covariance='robust'"
BUILT_IN_MASK, VARYING_MU, KEEP_FEASIBLE = "built-in mask", "a mu that is a function of k", "keep_feasible"
EMPTY_X0, ONE_EVALUATION, CHANGING_GRAPH = "an empty x0", "a max_evals under 2", "a graph that changes"

MOST_FOR_RESIDUALS = 2000
HANDING_OVER, MANY_VARIABLES = "the default method", f"over {MOST_FOR_RESIDUALS:,} variables"

_COORDINATED, _PUSH_SUM, _PUSH_PULL = "the method coordinated", "the method push-sum", "the method push-pull"
_SOLVERS = (_COORDINATED, EXTERNAL)
_GIVEN_METHODS = ("the method dgd", _PUSH_SUM, _PUSH_PULL, OWN_METHOD)
_GIVEN_ORACLES = tuple(f"the {name} oracle" for name in ORACLES if name not in GAUSSIAN)
# A solver at agent 0 has no use for these.
_DECENTRALISED = tuple(name for name, _, one in declared(Settings) if one.decentralised)
OWN_PARTS = ("constraints", "local", "coupling")
_UNRELIABLE = ("message_loss", "message_delay")
# The leaderless iteration probes every axis, on exact costs, in rounds that the agents share.
_LACKING = ("privacy", "asynchronous", "oracle", "directions")
NEED_A_STEP_SIZE = (*_GIVEN_METHODS, *_GIVEN_ORACLES, VARYING_MU)


class Effect(StrEnum):
    REFUSED = "refused"
    # The second options go back to their defaults, with a warning.
    IGNORED = "ignored"
    WARNED = "warned of"
    HANDS_OVER = "hands over at once"
    COORDINATED = "coordinated runs"


class Rule(NamedTuple):
    """What follows if a run has one of the first parts and one of the second: {0} and {1} in the text."""

    first: Collection[str] | str
    second: Collection[str] | str
    text: str
    effect: Effect = Effect.REFUSED
    # A third part, without which the rule does not hold.
    only_with: str = ""

    @property
    def sides(self) -> list[Collection[str]]:
        return [[side] if isinstance(side, str) else side for side in (self.first, self.second)]

    def matches(self, parts: Collection[str]) -> list[list[str]]:
        """What a run has of each side; or nothing, if the rule does not apply to it."""
        found = [
            [one for one in side if (one.removeprefix("no ") in parts) != one.startswith("no ")]
            for side in self.sides
        ]
        return found if all(found) and self.only_with in ("", *parts) else []


def _apart(first: Collection[str] | str, second: Collection[str] | str, reason_and_cure: str) -> Rule:
    return Rule(first, second, f"{{0}} cannot be combined with {{1}}: {reason_and_cure}")


def _voids_privacy(options: Collection[str] | str, reason: str) -> Rule:
    return _apart("privacy", options, f"{reason}. Leave {{1}} out.")


def _lacking(options: Collection[str], named: str) -> Iterator[Rule]:
    lack = f"the leaderless iteration cannot serve {named}"
    cure = "Leave that out; or leave out leaderless, and the solver at agent 0 does the work."
    yield Rule("leaderless", options, f"{lack}. {cure}")
    yield Rule(DEFAULT, options, lack, Effect.HANDS_OVER)


def _unbounded(method: str, reason: str) -> Rule:
    text = f"{{0}} cannot keep to bounds or a projection: {reason}. Use rgf, dgd or coordinated."
    return Rule(method, ("bounds", "project"), text)


# In this order: an option that has been ignored is in no later combination.
RULES = (
    Rule(
        "leaderless",
        ("step_size", *_SOLVERS, *_GIVEN_METHODS),
        "leaderless is rgf tuning its own steps, so it takes no other method and no step_size. Leave those "
        "out; or leave out leaderless, since a given step_size needs no leader either.",
    ),
    *_lacking(_LACKING, "{1}"),
    *_lacking(("local", "coupling"), "local or coupling"),
    Rule(HANDING_OVER, "warm_start", "warm_start has brought the agents together already", Effect.HANDS_OVER),
    # Differential privacy.
    Rule(
        "privacy",
        f"no {LOSSES}",
        "privacy bounds what each record contributes, and so needs each record's loss. Make the cost "
        "return those in an array, and give returns='losses' (--returns losses).",
    ),
    _voids_privacy(
        ("retries", "on_failure"),
        "whether and where a cost fails would show. Make the cost return NaN for a record that fails",
    ),
    _voids_privacy(
        "asynchronous", "an agent's pace, which depends on its number of records, would steer the run"
    ),
    _voids_privacy("covariance", "it needs the exact curvature of the costs"),
    _voids_privacy(
        "warm_start", "the budget does not cover the earlier result. If its x may be public, give that as x0"
    ),
    _voids_privacy("keep_evaluations", "it writes exact values of the cost"),
    _voids_privacy("local", "an agent's own variables would be fitted to its records without noise"),
    _voids_privacy(
        ("constraints", "coupling"),
        "it would steer the run without clipping or noise. Use bounds or project for public limits",
    ),
    Rule(
        "privacy",
        (EXTERNAL, "the one-point oracle"),
        "privacy withholds the values of the cost, which {1} needs. Use coordinated.",
    ),
    Rule(
        "privacy",
        DEFAULT_BY_NAME,
        "the leaderless iteration needs exact costs, so with privacy the method coordinated runs in place of "
        "rgf. To run rgf, give a step_size.",
        Effect.WARNED,
    ),
    Rule("privacy", DEFAULT, "the leaderless iteration needs exact costs.", Effect.COORDINATED),
    Rule(
        _COORDINATED,
        "tol",
        "with privacy, coordinated ignores tol: the budget ends the run.",
        Effect.IGNORED,
        "privacy",
    ),
    # Methods and oracles.
    Rule(
        _SOLVERS,
        "asynchronous",
        "{0} cannot be asynchronous: each of its rounds needs every agent's evaluation. Use rgf, or leave "
        "asynchronous out.",
    ),
    Rule(_SOLVERS, _DECENTRALISED, "{0} ignores {1}.", Effect.IGNORED),
    Rule(EXTERNAL, ("tol", "mu", "log"), "{0} ignores {1}.", Effect.IGNORED),
    Rule(
        _COORDINATED,
        ("mask", "mask_scale"),
        "coordinated ignores mask for residuals, of which only secure sums leave an agent.",
        Effect.IGNORED,
        RESIDUALS,
    ),
    _unbounded(_PUSH_SUM, "it conserves a sum that projecting would change"),
    _unbounded(_PUSH_PULL, "with one, its agents can come to rest at a wrong point"),
    Rule(
        (_COORDINATED, HANDING_OVER),
        MANY_VARIABLES,
        f"on residuals, the solver at agent 0 takes at most {MOST_FOR_RESIDUALS:,} variables, since it "
        "works with a full matrix. Make the cost return the sum of their squares, and leave returns out.",
        only_with=RESIDUALS,
    ),
    Rule("the coordinate oracle", "directions", "{0} probes along every axis, so leave directions out."),
    Rule(
        NEED_A_STEP_SIZE,
        "no step_size",
        "{0} has no automatic steps. Give a step_size (--step-size), such as 0.01; rgf-mpi compare can "
        "search for a good one.",
    ),
    Rule(
        "step_decay",
        "no step_size",
        "automatic steps ignore step_decay. Give a step_size with it.",
        Effect.WARNED,
    ),
    Rule(
        KEEP_FEASIBLE,
        "step_size",
        "keep_feasible cannot hold with a given step_size, since the paper's oracle probes a little beyond "
        "the bounds. Leave step_size on 'auto', whose probes never do, or drop keep_feasible.",
    ),
    # Networks.
    _apart(
        "compress",
        (*_UNRELIABLE, "asynchronous"),
        "both ends of an edge must hold the same copy of a vector at the same step. Leave one of them out.",
    ),
    Rule(
        "asynchronous",
        _UNRELIABLE,
        "asynchronous cannot be combined with {1}, which is drawn for each step that the agents share, and "
        "they then share none. Leave one of them out.",
    ),
    _apart(
        "asynchronous",
        CHANGING_GRAPH,
        "the agents share no step. Give the union of the graphs, such as exponential for one-peer.",
    ),
    # An agent's own constraints and variables.
    Rule("local_bounds", "no local", "local_bounds needs local, the start of this agent's own variables."),
    _apart(OWN_PARTS, (*_GIVEN_METHODS, EXTERNAL), "it knows only the cost of x. Use rgf or coordinated."),
    _apart(
        OWN_PARTS,
        _GIVEN_ORACLES,
        "the Jacobian is kept up from Gaussian probes around x. Use one-sided or two-sided.",
    ),
    _apart(
        OWN_PARTS, "asynchronous", "agents with unlike evaluations share no count of rounds. Leave it out."
    ),
    _apart(OWN_PARTS, ONE_EVALUATION, "the start and the answer take one each. Raise max_evals."),
    Rule(
        OWN_PARTS,
        "tol",
        "with constraints or local variables, a given step_size ignores tol. Leave it on 'auto'.",
        Effect.IGNORED,
        "step_size",
    ),
    Rule(
        ("constraints", "coupling"),
        ("step_size", "leaderless"),
        "covariance must know which constraints bind, and with {1} they are met only roughly. Leave {1} out.",
        only_with="covariance",
    ),
    Rule(
        "covariance", EMPTY_X0, "covariance is that of the shared variables, and x0 has none. Leave it out."
    ),
    # Profile intervals.
    Rule("intervals", "no covariance", "intervals needs covariance=True (--covariance)."),
    _apart(
        "intervals",
        ("step_size", "leaderless", EXTERNAL),
        "a profile takes many fits by the solver at agent 0. Use coordinated, with this answer as its start.",
    ),
    _apart("intervals", "project", "a projection cannot hold one parameter. Give the set as constraints."),
    _apart("intervals", ROBUST, "a profile takes the likelihood to be right. Leave intervals out."),
    # The rest.
    _apart(
        ROBUST,
        "returns='value'",
        "the sandwich needs each record's gradient. Make the cost return its residuals or its losses in an "
        "array, and give returns (--returns).",
    ),
    _apart("log", "project", "the projection is not one of the logarithms. Give bounds, or leave log out."),
    Rule(
        "mask_scale",
        f"no {BUILT_IN_MASK}",
        f"mask_scale needs a built-in mask. Choose one of: {', '.join(DEFAULT_SCALES)}.",
    ),
    Rule(
        ("resume", "overwrite", "checkpoint_every", "keep_evaluations"),
        "no out",
        "{0} needs a folder. Give it with out (--out).",
    ),
    Rule(
        "resume", "overwrite", "resume keeps the earlier run and overwrite deletes it. Give only one of them."
    ),
)
