"""The summary that rank 0 shows of a run."""

from collections.abc import Mapping
from typing import Any

from rgf_mpi.records.estimates import as_text

_MOST_SHOWN = 16
# A percentage of an optimum that is 0 up to rounding would mean nothing.
_ROUNDING = 1e-12
_SPENT = "spent epsilon {epsilon:.4g} at delta {delta:g}, in {rounds:,} rounds"
_PENALTIES = {"l2": "sum(x^2)", "l1": "sum(|x|)"}


def _point(x: Any, names: list[str] | None) -> str:
    words = [(f"{names[j]}=" if names else "") + f"{value:.6g}" for j, value in enumerate(x[:_MOST_SHOWN])]
    return f"[{', '.join(words)}{', ...' * (len(x) > _MOST_SHOWN)}]"


def summary(record: Mapping[str, Any], own_x: Any) -> str:
    settings, objective, optimum = record["settings"], record["objective"], record["optimum"]
    epsilon = "" if record["epsilon"] is None else f", epsilon {record['epsilon']:.3g}"
    rows = {
        "problem": f"{settings['problem']}, m = {settings['dim']}, mask {settings['mask']}",
        "agents": f"{record['agents']} on {settings['topology']}{epsilon}",
        "method": f"{settings['method']}, {record['steps']:,} steps, {record['evaluations']:,} evaluations "
        f"each, {record['seconds']['total'][0]:.3g} s",
    }
    if handover := record.get("handover"):
        when = f"at step {handover['steps']:,}, after {handover['evaluations']:,} evaluations"
        cost = "" if handover["objective"] is None else f", at objective {handover['objective']:.12g}"
        rows["handover"] = f"to the solver at agent 0 {when + cost if handover['steps'] else 'at once'}"
    if terms := [f"{settings[name]:g} * {norm}" for name, norm in _PENALTIES.items() if settings.get(name)]:
        rows["penalty"] = f"the cost includes {' + '.join(terms)}; --l2 is 1 by default, and 0 leaves it out"
    if record.get("privacy"):
        rows["privacy"] = _SPENT.format(**record["privacy"])
    if record["failures"]:
        rows["failures"] = f"{record['failures']:,} failed evaluations, of all agents together"
    if objective is not None:
        rows["objective"] = f"{objective:.12g}"
        if optimum is not None:
            gap = max(objective - optimum, 0.0)
            distance = f"{100 * gap / abs(optimum):.3g}%" if abs(optimum) > _ROUNDING else f"{gap:.3g}"
            rows["optimum"] = f"{optimum:.12g} (the objective is {distance} above it)"
        rows["consensus error"] = f"{record['consensus_error']:.3g}"
    table = [as_text(record["estimates"])] if record.get("estimates") else []
    if not table:
        rows["x of agent 0" if record["x"] is None else "x"] = _point(
            record["x"] or own_x, record.get("names")
        )
    if settings["out"] is not None:
        rows["results"] = settings["out"]
    return "\n".join([*(f"{name:<17}{text}" for name, text in rows.items()), *table, record["message"]])
