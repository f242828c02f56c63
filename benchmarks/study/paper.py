"""The paper's eight experiments. Seed 0 also times each method at doubling sample sizes."""

from functools import cache, partial

import pandas as pd

from benchmarks.study.cells import NOT_RUN, cell, difference, mean_score, row, table
from benchmarks.study.jobs import SEEDS, Job, NotRun, Outcome, Section, Study, Worth
from benchmarks.study.rivals import PAPER_BASELINES, SYNTHETIC, rival
from benchmarks.study.runs import Setting, Trained, keep, train
from nsplightning import DNSP
from nsplightning.baselines import CLASSICAL_BASELINES
from nsplightning.evaluation.diagnostics import METRICS
from nsplightning.evaluation.metrics import score
from nsplightning.inference.mcmc.chain import SAMPLERS
from nsplightning.reporting.budget import doubling
from nsplightning.reporting.curves import plot_curves
from nsplightning.reporting.style import save_figure
from nsplightning.reporting.words import method_name, metric_name, number

# CPU seconds for one seed, without the curves.
SECONDS = {
    "earthquake_2hidden": 130,
    "retweet_2hidden": 60,
    "homicide_2hidden": 45,
    "earthquake_1hidden": 80,
    "retweet_1hidden": 30,
    "homicide_1hidden": 20,
    "synthetic_1hidden": 25,
    "synthetic_2hidden": 45,
}
EXPERIMENTS = sorted(SECONDS)
FILTERS = ("filter", "adf")
BASELINES = (*CLASSICAL_BASELINES, *PAPER_BASELINES)
MOST_SAMPLES, FILTER_SIZES, PROCEDURE_SAMPLES = 4096, (1, 4, 16, 64), 64
TIMED = "earthquake_2hidden"


def data_of(experiment: str) -> str:
    return experiment if experiment in SYNTHETIC else experiment.split("_")[0]


def setting_of(experiment: str) -> Setting:
    return Setting(experiment, None if experiment in SYNTHETIC else data_of(experiment))


def _effort(experiment: str) -> tuple[int, float]:
    """The sample size at which UNSP and USAP are compared, and the CPU seconds for each method's curve."""
    return (4, 16.0) if experiment.startswith("earthquake") else (16, 4.0)


def _work(experiment: str, seed: int, study: Study, outcome: Outcome) -> None:
    run, (samples, budget) = train(study, setting_of(experiment), outcome.folder, seed), _effort(experiment)
    predict = cache(lambda method, size: run.predict(method, size))
    for method, size in (("filter", run.particles), ("adf", 1), ("unsp", samples), ("usap", samples)):
        keep(outcome, method, predict(method, size))
    if seed:
        return
    curves = {method: list(doubling(partial(predict, method), budget, MOST_SAMPLES)) for method in SAMPLERS}
    curves["filter"] = [predict("filter", size) for size in sorted({*FILTER_SIZES, run.particles})]
    curves["adf"] = [predict("adf", 1)]
    keep(outcome, "mcmc", curves["mcmc"][-1])
    points = [(method, point) for method, own in curves.items() for point in own]
    outcome.scores["curves"] = [
        {"method": m, "samples": p.samples, **score(p.predictions)} for m, p in points
    ]
    outcome.timings["curves"] = [point.seconds for _, point in points]
    if experiment in SYNTHETIC:
        _against_the_truth(run, outcome)


def _against_the_truth(run: Trained, outcome: Outcome) -> None:
    true, learned = DNSP.from_dict(run.splits.record["true_model"]), run.module.to_model()
    keep(outcome, "true", run.predict(model=true))
    ours, theirs = (sorted(m.edges, key=lambda e: (e.parent == "top", e.child[-1])) for m in (learned, true))
    outcome.scores["largest_error"] = max(
        abs(ratio - 1) for a, b in zip(ours, theirs, strict=True) for ratio in (a.p / b.p, a.scale / b.scale)
    )
    if len(true.hidden) == 1:
        for method in SAMPLERS:
            predict = partial(run.predict, method, PROCEDURE_SAMPLES)
            keep(outcome, f"{method}_paper", predict(procedure="paper"))
            keep(outcome, f"{method}_exact", predict(within_window=False))
            keep(outcome, f"{method}_within", predict())


def curves_of(study: Study, experiment: str) -> pd.DataFrame:
    """As a run's curves.csv, in CPU seconds. It has the baselines if they have been run."""
    job, theirs = f"{experiment}_0", f"rivals_{data_of(experiment)}_0"
    points = zip(study.scores(job)["curves"], study.timings(job)["curves"], strict=True)
    rows = [point | {"seconds": seconds} for point, seconds in points]
    if study.is_done(theirs):
        scores, timings = study.scores(theirs), study.timings(theirs)
        rows += [{"method": name, "seconds": timings[name], **scores[name]} for name in BASELINES]
    return pd.DataFrame(rows, columns=["method", "samples", "seconds", *METRICS]).astype({"samples": "Int64"})


def experiments(study: Study) -> str:
    """Each experiment's curves and scores."""
    parts = []
    for name in EXPERIMENTS:
        figure = study.docs / "figures" / f"{name}.png"
        try:
            unit = DNSP.load(study.folder(f"{name}_0") / "model.json").time_unit
        except NotRun:
            parts += [f"### {name}", f"{NOT_RUN.capitalize()}."]
            continue
        save_figure(plot_curves(curves_of(study, name), unit), figure)
        rows = [row(method_name(m), 4, _scores, study, name, m) for m in (*SAMPLERS, *FILTERS, *BASELINES)]
        parts += [
            f"### {name}",
            f"{len(study.predictions(f'{name}_0')):,} test events.",
            f"![Scores against the time spent predicting](figures/{figure.name})",
            table(["Method", "Samples", *(metric_name(metric, unit) for metric in METRICS)], rows),
        ]
    return "\n\n".join(parts)


def _scores(study: Study, experiment: str, method: str) -> list[str]:
    if method in BASELINES:
        found, samples = rival(study, data_of(experiment), method), "-"
    else:
        samples = "-" if method == "adf" else study.scores(f"{experiment}_0")[method]["samples"]
        found = (
            {0: study.predictions(f"{experiment}_0", method)}
            if method == "mcmc"
            else study.seeds(experiment, method)
        )
    has_likelihood = method not in (*SAMPLERS, "constant")
    return [
        samples,
        *(mean_score(found, m) if has_likelihood or m != "log_likelihood" else "-" for m in METRICS),
    ]


def recovery(study: Study) -> str:
    def cells(job: str) -> list[object]:
        gap = difference(study.predictions(job), study.predictions(job, "true"))
        return [f"{study.scores(job)['largest_error']:.1%}", f"{gap.brief()} {gap.bounds()}"]

    headers = ["Experiment", "Largest error of a p or a scale", "Log-likelihood minus the true model's"]
    return table(headers, [row(name, 2, cells, f"{name}_0") for name in SYNTHETIC])


def procedures(study: Study) -> str:
    def rmse(name: str) -> str:
        return number(study.scores("synthetic_1hidden_0")[name]["rmse"])

    labels = {"paper": "The paper's", "exact": "The exact law", "within": "The exact law, within the window"}
    constant = cell(lambda: mean_score(rival(study, "synthetic_1hidden", "constant"), "rmse"))
    rows = [[label, *(cell(rmse, f"{m}_{key}") for m in SAMPLERS), constant] for key, label in labels.items()]
    return table(["Procedure", *map(method_name, (*SAMPLERS, "constant"))], rows)


def speeds(study: Study) -> str:
    curves, events = curves_of(study, TIMED), len(study.predictions(f"{TIMED}_0"))
    shown = curves[~curves["method"].isin(SAMPLERS) | curves["samples"].eq(1).fillna(False)]
    rows = [
        [
            method_name(point.method),
            "-" if pd.isna(point.samples) or point.method == "adf" else point.samples,
            f"{float(f'{events / point.seconds:.2g}'):,.0f}",
            number(point.rmse),
            number(point.log_likelihood),
        ]
        for point in shown.itertuples()
    ]
    return table(["Method", "Samples", "Predictions a CPU second", "RMSE (seconds)", "Log-likelihood"], rows)


def _job(name: str, seed: int) -> Job:
    worth = Worth.MORE_SEEDS if seed else Worth.SUPPORT if name in SYNTHETIC else Worth.HEADLINE
    seconds = SECONDS[name] + 2.5 * _effort(name)[1] * (seed == 0)
    return Job(f"{name}_{seed}", worth, seconds, partial(_work, name, seed))


SECTION = Section(
    "paper",
    [_job(name, seed) for seed in SEEDS for name in SECONDS if seed == 0 or name not in SYNTHETIC],
    [experiments, recovery, procedures, speeds],
)
