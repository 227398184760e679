"""Brings a checkpoint of an earlier format up to date."""

from collections.abc import Callable
from math import nan
from typing import Any

import numpy as np

from rgf_mpi.core.status import Termination
from rgf_mpi.core.stored import pack, unpack
from rgf_mpi.methods.bridge import NEWS
from rgf_mpi.methods.catalogue import ALIASES
from rgf_mpi.network.totals import code_of

_NO_ATTRIBUTES = {"kind": "state", "value": {}}
_NO_STAGES = {"rounds": None, "reason": "", "flooded": 0, "axes": None, "handover": None, "bridge": None}


def _no_totals(bytes_sent: float) -> dict[str, Any]:
    return {"own": {}, "results": {}, "taken": [], "finished": [], "bytes": bytes_sent}


def _from_format_1(checkpoint: dict[str, Any]) -> None:
    """Its sums were half way along the edges, without pads. The bytes sent were not counted."""
    identity, agent = checkpoint["identity"], checkpoint["agent"]
    identity["method"] = ALIASES.get(identity["method"], identity["method"])
    own = {"kind": "state", "value": {name: agent["method"][name] for name in ("x", "y")}}
    agent["method"] = {"own": own, "attributes": _NO_ATTRIBUTES, "steps": {}, "outcome": None}
    agent["totals"] = _no_totals(nan)
    agent["trace"]["bytes"] = np.full(len(agent["trace"]["counts"]), nan)
    agent.update(links={}, undeclared=0, failures=0)


def _from_format_2(checkpoint: dict[str, Any]) -> None:
    """The solvers of coordinated and of automatic steps were others. A new one starts at the stored point."""
    agent, method = checkpoint["agent"], checkpoint["agent"]["method"]
    checkpoint["projection"] = None
    checkpoint["start"] = None
    if checkpoint["identity"]["step_size"] != "auto":
        method["steps"] = pack(method["steps"], "steps")
        return
    vectors = {name: method["own"]["value"][name] for name in ("x", "y")}
    if course := method["steps"].get("course"):
        checkpoint["incumbent"] = course["anchor"], course["value"]
    method.update(own={"kind": "state", "value": vectors}, attributes=_NO_ATTRIBUTES, steps=None)
    agent.update(totals=_no_totals(agent["totals"]["bytes"]), links={})


def _from_format_3(checkpoint: dict[str, Any]) -> None:
    """Without a step size, rgf was steered by agent 0. The solver takes over at the point announced last."""
    identity, agent, method = checkpoint["identity"], checkpoint["agent"], checkpoint["agent"]["method"]
    if (identity["method"], identity["step_size"]) != ("rgf", "auto") or method["steps"] is None:
        return
    bridge, dim = unpack(method["steps"]), identity["dim"]
    summand, solver = bridge["summand"], bridge["solver"]
    x = summand["model"]["z"][:dim] if "model" in summand else bridge["x"]
    if solver and (ended := solver["before"].get("provisional")):
        method["outcome"] = Termination.decode(ended.encode())
    handover = x, agent["evaluations"], agent["step"], "the run was stored by an earlier release"
    steps = {**_NO_STAGES, "handover": handover, "bridge": {**bridge, "x": x, "solver": None}}
    method.update(attributes=_NO_ATTRIBUTES, steps=pack(steps, "steps"))
    agent.update(totals=_no_totals(agent["totals"]["bytes"]), links={})


def _from_format_4(checkpoint: dict[str, Any]) -> None:
    """The solvers have changed, and their requests were not stored. They restart from the stored point."""
    identity, agent, method = checkpoint["identity"], checkpoint["agent"], checkpoint["agent"]["method"]
    if identity["step_size"] != "auto" or not (steps := unpack(method["steps"])):
        return
    if "handover" not in steps:
        steps = {**_NO_STAGES, "rounds" if identity.get("leaderless") else "bridge": steps}
    if bridge := steps["bridge"]:
        dim, summand = identity["dim"], bridge["summand"]
        news = agent["totals"]["results"].get(str(code_of(NEWS)))
        own: tuple[Any, ...] = ()
        if model := summand.get("model"):
            own = model["z"][dim:], summand["multipliers"], summand["prices"]
            if np.isfinite(outputs := model["values"][: len(model["jacobian"])]).all():
                checkpoint["witness"] = {"x": model["z"], "value": outputs}
        answer = news["values"][2 : 2 + dim] if news else bridge["x"]
        bridge.update(start=(None, None), answer=answer, own=own, summand=None)
        bridge.update({"owes news": True, "unsent": (), "heard": []})
    method["steps"] = pack(steps, "steps")


def _from_format_5(checkpoint: dict[str, Any]) -> None:
    _restart_solver(checkpoint, lambda summand: True)


def _from_format_6(checkpoint: dict[str, Any]) -> None:
    """The constrained solver's model has gained its noise."""
    _restart_solver(checkpoint, lambda summand: "model" in summand)


def _restart_solver(checkpoint: dict[str, Any], has_changed: Callable[[dict[str, Any]], bool]) -> None:
    """One that now stores other things restarts from the stored point."""
    method = checkpoint["agent"]["method"]
    if checkpoint["identity"]["step_size"] == "auto" and (steps := unpack(method["steps"])):
        if (bridge := steps["bridge"]) and has_changed(bridge["summand"] or {}):
            bridge["summand"] = None
        method["steps"] = pack(steps, "steps")


def up_to_date(checkpoint: dict[str, Any]) -> dict[str, Any]:
    migrations = (
        _from_format_1,
        _from_format_2,
        _from_format_3,
        _from_format_4,
        _from_format_5,
        _from_format_6,
    )
    for migrate in migrations[checkpoint["format_version"] - 1 :]:
        migrate(checkpoint)
    return checkpoint
