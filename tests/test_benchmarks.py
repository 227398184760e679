"""The benchmarks' findings that do not depend on speed."""

import json

import numpy as np
import pytest
from jobs import ROOT, launch

FAMILIES = ["valley", "penalty", "simplex", "ball", "nonnegative", "covariates", "ridge", "plateau"]
FAMILIES += ["posed", "posed_residuals"]
NOT_YET_CONFIRMED = ["Goffin", "L1HILB", "quad100"]
TARGETS = {
    # F*, the evaluations that coordinated may take, and what rgf must reach.
    "heart_scale": (100.73702724155187, 254, 0.01),
    "pima-indians-diabetes.csv": (467.4361444275623, 158, 0.01),
    "banknote_authentication.csv": (145.67382735167683, 120, 0.05),
    "ionosphere.csv": (128.68084151669424, 829, 0.01),
}


def on_ranks(ranks, module, function, *arguments):
    script = ROOT / "benchmarks" / "launching.py"
    job = launch(ranks, "-m", "mpi4py", script, module, function, json.dumps(arguments), timeout=900)
    assert job.returncode == 0, job.stderr
    return json.loads(job.stdout)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("method", "topology", "agents", "mask", "times"),
    [
        slow("rgf", "paper", 4, "none", None),
        slow("rgf", "exponential", 16, "none", None),
        ("coordinated", "paper", 4, "none", None),
        ("coordinated", "paper", 4, "quadratic", 100),
        slow("coordinated", "paper", 4, "affine", 100),
        slow("coordinated", "exponential", 16, "none", None),
        slow("coordinated", "ring", 10, "paper", None),
        slow("coordinated", "random", 32, "paper", None),
    ],
)
def test_accuracy_on_real_data_without_tuning(real_data, method, topology, agents, mask, times):
    optima = {str(real_data / "tables" / name): target[0] for name, target in TARGETS.items()}
    figures = on_ranks(agents, "accuracy", "worst_of_seeds", optima, 1, method, topology, mask, times)
    for (error, evaluations), (_, allowed, rgf_error) in zip(figures, TARGETS.values(), strict=True):
        assert -1e-12 < error < (rgf_error if method == "rgf" else 1e-6)
        assert method == "rgf" or evaluations <= allowed


@pytest.mark.parametrize(
    "names",
    [
        ["CB2", "minimax-polynomial", "quad10/6digits"],
        slow(["Mifflin1", "lad-wine", "logit-heart/1e-3", "pima-box"]),
        slow(["quantile18", "quantile12-box", "eigenvalue15", "group-lasso", "nuclear-norm", "facility"]),
        slow(NOT_YET_CONFIRMED),
    ],
    ids=["quick", "suite", "held out", "50 to 100 variables"],
)
def test_coordinated_solves_hard_problems_and_says_so(request, names):
    if "lad-wine" in names:
        request.getfixturevalue("real_data")
    runs = on_ranks(4, "data_profile", "all_of_ours", "coordinated", [(name, 0) for name in names])
    for name, run in zip(names, runs, strict=True):
        assert -1e-9 < run["gap"] < 1e-6, name
    unconfirmed = [name for name, run in zip(names, runs, strict=True) if not run["success"]]
    if unconfirmed and names == NOT_YET_CONFIRMED:
        pytest.xfail(f"{unconfirmed} are solved, but the evidence takes more than 20,000 evaluations")
    assert not unconfirmed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mask", "scale", "hidden"), [("paper", 5, [0, 0]), ("affine", 10, [0, 1]), ("quadratic", 3, [1, 1])]
)
def test_whether_a_mask_hides_the_curvature_and_the_linear_part(mask, scale, hidden):
    _, errors = on_ranks(4, "privacy", "figures", "rgf, given steps", mask, scale, 3, 1000)
    handed = on_ranks(1, "privacy", "handed_the_masked_costs", mask, scale, [0, 2], 100)
    for of_a_spy in np.array([np.mean(errors, axis=0), handed]):
        assert (of_a_spy > 0.93).tolist() == hidden
        assert (of_a_spy > 0.7).tolist() == hidden


@pytest.mark.slow
def test_the_leaderless_iteration_meets_its_targets_and_beats_the_tuned_papers_method(tmp_path):
    flags = "--graphs", "unbalanced-6", "--problems", "logistic 2", "--posings", "plain", "rescaled"
    job = launch(None, ROOT / "benchmarks" / "leaderless.py", *flags, "--records", tmp_path / "records.json")
    assert job.returncode == 0, job.stderr
    plain, rescaled = json.loads((tmp_path / "records.json").read_text())
    for each, target in ((100, 1e-3), (1000, 1e-9)):
        assert max(plain[f"alone {each}"]["gap"], rescaled[f"alone {each}"]["gap"]) < target
        assert 10 * plain[f"alone {each}"]["gap"] < plain[f"paper {each}"]["gap"] < 0.5
    assert plain["default"]["handover"] < 1e-3


@pytest.mark.slow
def test_the_planning_table_counts_solved_runs_and_has_coordinated_cheapest():
    evaluations, _, gaps = np.transpose(on_ranks(2, "overview", "work", "smooth", 2, "ring"))
    assert evaluations[0] < evaluations[1:].min()
    assert gaps.max() < 1e-5


def test_the_hand_written_loop_solves_the_same_problem():
    code = (
        "import loops, numpy as np\n"
        "cost = lambda x: np.sum((x - loops.WORLD.rank) ** 2)\n"
        "answers = [loop(cost, 2, 'exponential', 3000) for loop in (loops.library, loops.by_hand)]\n"
        "if loops.WORLD.rank == 0: print(np.array(answers).tolist())"
    )
    job = launch(4, "-c", code, cwd=ROOT / "benchmarks")
    np.testing.assert_allclose(json.loads(job.stdout), np.full((2, 2), 1.5), atol=0.3)


@pytest.mark.parametrize("method", ["coordinated", "rgf"])
@pytest.mark.parametrize(("families", "count"), [(["valley"], 2), slow(FAMILIES, 2)], ids=["quick", "all"])
def test_generated_problems_get_no_wrong_answer(method, families, count):
    scores = on_ranks(2, "generated", "scores", method, families, 0, count)
    assert [name for _, wrong, _ in scores for name in wrong] == []
    assert sum(counts.get("solved", 0) for counts, _, _ in scores) >= 0.8 * count * len(families)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["linear, unequal variances, robust", "linear, own intercepts"])
def test_intervals_cover_about_as_often_as_they_claim(model):
    given, cover = on_ranks(1, "coverage_of_intervals", "coverage", model, 30, 100, 0)
    assert given == 1
    assert 0.9 < cover < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("seed", [8000109, 8000174])
def test_the_default_survives_first_probes_that_overflow(seed):
    ((counts, wrong, _),) = on_ranks(2, "generated", "scores", "rgf", ["plateau"], seed, 1)
    assert (counts["solved and said so"], wrong) == (1, [])
