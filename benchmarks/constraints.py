"""Constraints and local variables: our methods beside SciPy's SLSQP and COBYQA, which see the whole problem.

python benchmarks/constraints.py peers      coordinated on 15 published and 15 generated problems
python benchmarks/constraints.py rgf        rgf on the same
python benchmarks/constraints.py agents     evaluations with 4 and with 32 agents
python benchmarks/constraints.py epidemic   a fit with standard errors
python benchmarks/constraints.py honesty    false successes on hard generated problems
python benchmarks/constraints.py posed      convex programs, half of them kinked, posed in seven ways
python benchmarks/constraints.py horizon    24 plans with tiered tariffs, each from the last
python benchmarks/constraints.py steps      steps on small smooth programs, and on kinked regressions

A call of the cost and the constraints at one point is one evaluation, and ours are the busiest agent's.
honesty, posed and horizon give the solver its sums in one process. The rest run on real ranks.
"""

import argparse
import re
import warnings
from collections import Counter

import numpy as np
from constrained_problems import dispatch, epidemic, generated, published
from convex_programs import WAYS, horizon, posed, program
from launching import header, on_ranks, row
from scipy.optimize import NonlinearConstraint, least_squares, minimize

from rgf_mpi.numerics.problem import Problem
from rgf_mpi.numerics.requests import Request
from rgf_mpi.problems.constraints import Joint, Local
from rgf_mpi.problems.evaluator import Evaluator
from rgf_mpi.problems.failures import Failures
from rgf_mpi.problems.parameters import Parameters
from rgf_mpi.solvers.constrained.solver import ConstrainedSolver
from rgf_mpi.solvers.constrained.summand import ConstrainedSummand

ACCURATE = 1e-6
SUITES = {
    "mixed": lambda agents, seed: [*published(agents), *(generated(seed + k, agents) for k in range(15))],
    "growing": lambda agents, seed: [
        dispatch(agents),
        *(generated(seed, agents, family=family) for family in ("local", "coupled", "both")),
    ],
    "smooth": lambda agents, seed: [
        program(seed + 2 * k, agents=agents, family="shared")[0] for k in range(30)
    ],
    "regressions": lambda agents, seed: [
        program(
            seed + k,
            ["lasso", "SVM", "quantile"][k % 3],
            agents,
            "shared",
            3 + k % 4,
            ["ball", "plane", "plane"],
        )[0]
        for k in range(12)
    ],
    "epidemic": lambda agents, seed: [epidemic(seed)],
}


def solver_and_summands(problem, max_evals=2000, avoids=False, **public):
    shared = Parameters(problem.x0, problem.bounds)
    public = Problem.unconstrained(shared.start)._replace(max_evals=max_evals, **public)
    public = public._replace(lower=shared.box.lower, upper=shared.box.upper) if shared.box else public
    summands = []
    for own in problem.agents:
        local = Local(own.get("local"), own.get("local_bounds"))
        joint = Joint(shared, local, own.get("constraints"), own.get("coupling"))
        reading = {"returns": own.get("returns", "value"), "functions": joint.functions}
        term = Evaluator(joint.cost(own["cost"]), False, lambda: np.inf, Failures(avoids=avoids), **reading)
        joint.describe(term, shared.start)
        summands.append(ConstrainedSummand(term, public))
    return ConstrainedSolver(public, term.coupling, reading["returns"] == "residuals"), summands


def in_one_process(problem, **options):
    """Return coordinated's termination, all variables, and the most evaluations of an agent."""
    solver, summands = solver_and_summands(problem, **options)
    while isinstance(asked := solver.ask(), Request):
        solver.tell(sum(one.reply(asked) for one in summands))
    z = np.concatenate([solver.x, *(one.model.z[len(solver.x) :] for one in summands)])
    return asked, z, max(one.term.count for one in summands)


def run_suite(suite, seed, options):
    """On each rank."""
    from mpi4py import MPI

    import rgf_mpi

    comm, runs = MPI.COMM_WORLD, []
    for problem in SUITES[suite](comm.size, seed):
        result = rgf_mpi.minimize(**problem.arguments(comm.rank), seed=seed, **options)
        z = np.concatenate([result.x, *(u for u in comm.allgather(result.local) if u is not None)])
        stderr = result.stderr.tolist() if options.get("covariance") else None
        runs.append(
            {
                "z": z.tolist(),
                "nfev": max(comm.allgather(result.nfev)),
                "nit": result.nit,
                "status": result.status,
                "stderr": stderr,
            }
        )
    return runs


def central(problem, method):
    """The evaluations of SciPy's solver, or inf if it is not accurate."""
    points = set()

    def counted(function):
        return lambda z: points.add(z.tobytes()) or function(z)

    start, bounds = problem.central()
    _, low, high = problem.limited(start)
    limited = counted(lambda z: problem.limited(z)[0])
    constraints = [NonlinearConstraint(limited, low, high)] if len(low) else []
    options = {"ftol": 1e-9, "maxiter": 1000} if method == "SLSQP" else {}
    with warnings.catch_warnings(action="ignore"):
        result = minimize(
            counted(problem.cost),
            start,
            method=method,
            bounds=bounds,
            constraints=constraints,
            options=options,
        )
    return len(points) if max(problem.score(result.x)) < ACCURATE else np.inf


def _ours(suite, agents, seed, **options):
    """Each problem, its run, and the larger of that run's error and violation."""
    runs = on_ranks(agents, "constraints", "run_suite", suite, seed, options)
    for problem, run in zip(SUITES[suite](agents, seed), runs, strict=True):
        yield problem, run, max(problem.score(np.array(run["z"])))


def peers(flags):
    header("problem", "status", "error or violation", "coordinated", "SLSQP", "COBYQA")
    ratios = []
    for problem, run, miss in _ours("mixed", 4, flags.seed, method="coordinated"):
        counts = [central(problem, method) for method in ("SLSQP", "COBYQA")]
        ratios.append(run["nfev"] / min(counts) if miss < ACCURATE else np.inf)
        row(problem.name, run["status"], f"{miss:.0e}", run["nfev"], *counts)
    medians = (np.median(part) for part in (ratios, ratios[:15], ratios[15:]))
    print("\nMedian ratio to the better peer: {:.2f}; published {:.2f}, generated {:.2f}".format(*medians))


def rgf(flags):
    header("problem", "status", "error or violation", "evaluations")
    for problem, run, miss in _ours("mixed", 4, flags.seed, max_evals=40_000):
        row(problem.name, run["status"], f"{miss:.0e}", run["nfev"])


def agents(flags):
    header("problem", "agents", "status", "error or violation", "coordinated", "SLSQP")
    for size in (4, 32):
        for problem, run, miss in _ours("growing", size, flags.seed, method="coordinated"):
            row(problem.name, size, run["status"], f"{miss:.0e}", run["nfev"], central(problem, "SLSQP"))


def fit(flags):
    problem = epidemic(flags.seed)
    (run,) = on_ranks(
        4, "constraints", "run_suite", "epidemic", flags.seed, {"method": "coordinated", "covariance": True}
    )

    def residuals(z):
        return np.concatenate(
            [one["cost"](*at) for one, at in zip(problem.agents, problem.split(z), strict=True)]
        )

    start, bounds = problem.central()
    peer = least_squares(residuals, start, bounds=bounds, x_scale=start, ftol=1e-12)
    variance = 2 * peer.cost / (len(peer.fun) - len(start))
    stderr = np.sqrt(variance * np.diag(np.linalg.inv(peer.jac.T @ peer.jac)))
    header("solver", "evaluations", "shared parameters", "standard errors")
    row(f"coordinated, {run['status']}", run["nfev"], np.round(run["z"][:3], 6), np.round(run["stderr"], 6))
    row("least_squares", peer.nfev + len(start) * peer.njev, peer.x[:3].round(6), stderr[:3].round(6))


def honesty(flags):
    counts = Counter()
    for seed in range(flags.seed, flags.seed + flags.count):
        problem = generated(seed, agents=2 + seed % 2, hard=True)
        end, z, _ = in_one_process(problem, max_evals=1000)
        miss, can_be_met = max(problem.score(z)), problem.best is not None
        is_false = end.status == "converged" and miss > 10 * ACCURATE
        findings = {
            "runs": True,
            "right": miss <= 10 * ACCURATE if can_be_met else end.status == "infeasible",
            "converged": end.status == "converged",
            "false successes": is_false,
            "falsely infeasible": can_be_met and end.status == "infeasible",
        }
        counts.update((problem.name.rpartition(", ")[2], name) for name in findings if findings[name])
        if is_false or findings["falsely infeasible"]:
            print(f"{problem.name}: {end.status}, {miss:.0e} off", flush=True)
    header("hardship", *findings)
    for hardship in sorted({hardship for hardship, _ in counts}):
        row(hardship, *(counts[hardship, name] for name in findings))


def claimed(end):
    """The error that the message states, which has one digit."""
    found = re.search(r"within (\S+) of", end.message)
    return 1.5 * float(found[1]) if found else np.inf


def ways(flags):
    counts = Counter()
    for seed in range(flags.seed, flags.seed + flags.count):
        (problem, _), way = program(seed), WAYS[seed // 2 % len(WAYS)]
        answer = program(seed, change=0.02 * (seed % 3))[1] if way == "last answer" else None
        other, back = posed(problem, way, seed, answer)
        end, z, _ = in_one_process(other, max_evals=10_000)
        miss, gap = max(problem.score(back(z))), problem.cost(back(z)) - problem.best
        findings = {
            "runs": True,
            "solved": miss <= 10 * ACCURATE,
            "confirmed": end.status == "converged",
            "false successes": end.status == "converged" and miss > 10 * ACCURATE,
            "falsely infeasible": end.status == "infeasible",
            # The reference has about eight digits.
            "false errors": gap > claimed(end) + 1e-8 * max(abs(problem.best), 1),
        }
        counts.update((key, name) for key in (way, "all") for name in findings if findings[name])
        if not (findings["solved"] and findings["confirmed"]) or findings["false errors"]:
            print(f"{other.name}: {miss:.0e} off, gap {gap:.0e}. {end.message}", flush=True)
    header("posed", *findings)
    for way in (*WAYS, "all"):
        row(way, *(counts[way, name] for name in findings))


def plans(flags):
    header("hour", "status", "error", "evaluations")
    z = None
    for hour in range(24):
        end, z, evaluations = in_one_process(problem := horizon(flags.seed, hour, z), max_evals=26_000)
        row(hour, end.status, f"{max(problem.score(z)):.0e}", evaluations)


def steps(flags):
    header("problems", "converged", "median steps", "most steps", "median evaluations over COBYQA's")
    for suite in ("mixed", "smooth", "regressions"):
        runs = list(_ours(suite, 2, flags.seed, method="coordinated"))
        counts = [run["nit"] for _, run, _ in runs]
        ratio = np.median([run["nfev"] / central(problem, "COBYQA") for problem, run, _ in runs])
        right = sum(run["status"] == "converged" and miss < ACCURATE for _, run, miss in runs)
        row(suite, f"{right} of {len(runs)}", np.median(counts), max(counts), f"{ratio:.2f}")


if __name__ == "__main__":
    parts = {"peers": peers, "rgf": rgf, "agents": agents, "epidemic": fit, "honesty": honesty}
    parts |= {"posed": ways, "horizon": plans, "steps": steps}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument(
        "--seed", type=int, default=700_000, help="the first; those below were used in development"
    )
    parser.add_argument("--count", type=int, default=500, help="of the problems in honesty and posed")
    flags = parser.parse_args()
    parts[flags.part](flags)
