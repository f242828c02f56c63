"""The headline comparisons, and the paper's claims as the runs judge them. It has no jobs of its own."""

from collections.abc import Callable, Iterable
from functools import partial

from benchmarks.study.automatic import RUNS
from benchmarks.study.cells import NOT_RUN, Difference, cell, difference, mean_score, row, table
from benchmarks.study.jobs import Section, Study
from benchmarks.study.paper import EXPERIMENTS, FILTERS, curves_of, data_of
from benchmarks.study.rivals import PAPER_BASELINES, REAL, SYNTHETIC, rival
from nsplightning.evaluation.diagnostics import METRICS
from nsplightning.inference.mcmc.chain import SAMPLERS
from nsplightning.reporting.curves import reached_by
from nsplightning.reporting.words import method_name, metric_name, number

RIVALS = ("poisson", "hawkes", *PAPER_BASELINES)
ON_REAL_DATA = [name for name in EXPERIMENTS if name not in SYNTHETIC]
AUTOMATIC = [name for name, run in RUNS.items() if run.setting.data in REAL]
MODELS = {
    "1hidden": "1 layer",
    "2hidden": "2 layers",
    "auto": "automatic",
    "blind": "automatic, no history or magnitudes",
}
OUTCOMES = ("better", "level", "worse", "unknown", NOT_RUN)


def _label(run: str) -> str:
    data, model = run.split("_")
    return f"{data.capitalize()}, {MODELS[model]}"


def _over(study: Study, run: str, name: str, metric: str) -> Difference:
    """An automatic run has its own Hawkes, which sees the same history."""
    has_own = run in RUNS and name == "hawkes"
    theirs = study.predictions(f"{run}_0", name) if has_own else rival(study, data_of(run), name)
    return difference(study.seeds(run), theirs, metric)


def headline(study: Study) -> str:
    def cells(run: str) -> list[str]:
        def gap(name: str) -> str:
            return _over(study, run, name, "log_likelihood").spread()

        return [mean_score(study.seeds(run)), *(cell(gap, name) for name in RIVALS)]

    runs = sorted([*EXPERIMENTS, *AUTOMATIC])
    headers = ["Data and model", "Score", *(f"Less {method_name(name)}" for name in RIVALS)]
    return table(headers, [row(_label(run), len(RIVALS) + 1, cells, run) for run in runs])


def intervals(study: Study) -> str:
    def bounds(run: str, name: str) -> str:
        return _over(study, run, name, "log_likelihood").bounds()

    runs = sorted([*EXPERIMENTS, *AUTOMATIC])
    rows = [[_label(run), *(cell(bounds, run, name) for name in RIVALS)] for run in runs]
    return table(["Data and model", *(f"Less {method_name(name)}" for name in RIVALS)], rows)


def _in_mcmcs_time(study: Study, experiment: str, samples: int) -> tuple[float, dict[str, float]]:
    """The CPU seconds of MCMC with so many samples, and the RMSE that each method reaches in them."""
    curves = curves_of(study, experiment)
    own = curves[curves["method"] == "mcmc"]
    limit = own["seconds"][own["samples"] <= samples].max()
    return limit, dict(reached_by(curves, limit)[["method", "rmse"]].to_numpy())


def small_budgets(study: Study) -> str:
    methods = (*SAMPLERS, *FILTERS, "constant")

    def cells(experiment: str) -> list[str]:
        limit, rmse = _in_mcmcs_time(study, experiment, 2)
        return [number(limit, 2), *(number(rmse.get(method)) for method in methods)]

    headers = ["Experiment", "CPU seconds", *map(method_name, methods)]
    return table(headers, [row(name, len(methods) + 1, cells, name) for name in EXPERIMENTS])


def _usap_less_unsp(study: Study, metric: str, experiment: str) -> Difference:
    return difference(study.seeds(experiment, "usap"), study.seeds(experiment, "unsp"), metric)


def _two_less_one(study: Study, metric: str, data: str) -> Difference:
    return difference(study.seeds(f"{data}_2hidden"), study.seeds(f"{data}_1hidden"), metric)


def usap_and_unsp(study: Study) -> str:
    rows = [
        [name, *(cell(_usap_less_unsp, study, m, name) for m in ("rmse", "accuracy"))] for name in EXPERIMENTS
    ]
    return table(["USAP minus UNSP", "RMSE", "Accuracy"], rows)


def depths(study: Study) -> str:
    rows = [
        [data, *(cell(_two_less_one, study, metric, data) for metric in METRICS)] for data in sorted(REAL)
    ]
    return table(["Two layers minus one", *map(metric_name, METRICS)], rows)


def _tally(cases: Iterable[str], judge: Callable[[str], str]) -> str:
    outcomes = [cell(judge, case) for case in cases]
    return ", ".join(
        f"{kind} in {outcomes.count(kind)}" for kind in OUTCOMES if kind in outcomes
    ).capitalize()


def claims(study: Study) -> str:
    def early(experiment: str) -> str:
        rmse = _in_mcmcs_time(study, experiment, 2)[1]
        return (
            "worse" if min((m for m in SAMPLERS if m in rmse), key=rmse.__getitem__) == "mcmc" else "better"
        )

    def late(experiment: str) -> str:
        rmse = curves_of(study, experiment).groupby("method")["rmse"].last()
        return "better" if rmse[list(SAMPLERS)].idxmin() == "mcmc" else "worse"

    def against_all(metric: str, run: str) -> str:
        """Better than every baseline, or worse than any, or else level."""
        return max((_over(study, run, name, metric).outcome for name in PAPER_BASELINES), key=OUTCOMES.index)

    def outcome_of(compare: Callable[[Study, str, str], Difference], metric: str) -> Callable[[str], str]:
        return lambda case: compare(study, metric, case).outcome

    judged: list[tuple[str, str, list[str], Callable[[str], str]]] = [
        (
            "UNSP or USAP beats MCMC under a small budget",
            "RMSE, in MCMC's time for two samples",
            EXPERIMENTS,
            early,
        ),
        ("MCMC is best, given time", "RMSE, at each curve's end", EXPERIMENTS, late),
        (
            "USAP beats UNSP in time",
            "RMSE, at equal samples",
            EXPERIMENTS,
            outcome_of(_usap_less_unsp, "rmse"),
        ),
        ("They are alike in type", "USAP's accuracy", EXPERIMENTS, outcome_of(_usap_less_unsp, "accuracy")),
        ("The model beats all four baselines in time", "RMSE", ON_REAL_DATA, partial(against_all, "rmse")),
        ("It beats them in type", "Accuracy", ON_REAL_DATA, partial(against_all, "accuracy")),
        (
            "It beats them in likelihood (not claimed)",
            "Log-likelihood",
            ON_REAL_DATA,
            partial(against_all, "log_likelihood"),
        ),
        (
            "Two layers beat one (not claimed)",
            "Log-likelihood",
            list(REAL),
            outcome_of(_two_less_one, "log_likelihood"),
        ),
    ]
    rows = [[claim, measure, _tally(cases, judge)] for claim, measure, cases, judge in judged]
    return table(["Claim", "Judged by", "Experiments here"], rows)


SECTION = Section("comparisons", [], [headline, intervals, claims, small_budgets, usap_and_unsp, depths])
