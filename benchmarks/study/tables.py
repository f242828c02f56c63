"""Markdown tables, each computed from the study's run folders."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
from tabulate import tabulate

from benchmarks.study.plan import ABLATED, DATA_SETS, EXPERIMENTS, ablations, budget_of
from benchmarks.study.speeds import TIMED
from nsplightning import DNSP, predict_each
from nsplightning.baselines import NEURAL_BASELINES
from nsplightning.datamodules import SyntheticDataModule
from nsplightning.evaluation.diagnostics import METRICS, paired_interval
from nsplightning.inference.mcmc.chain import SAMPLERS
from nsplightning.reporting.curves import reached_by
from nsplightning.reporting.results import outcome
from nsplightning.reporting.words import method_name, metric_name, number


def _table(rows: list[list[Any]], headers: list[str]) -> str:
    return tabulate(rows, headers, "github", disable_numparse=True)


def _metrics(run: Path) -> dict[str, Any]:
    return json.loads((run / "metrics.json").read_text())


def _predictions(run: Path, method: str) -> pd.DataFrame:
    return pd.read_parquet(run / "predictions" / f"{method}.parquet")


def _difference(first: pd.DataFrame, second: pd.DataFrame, metric: str = "log_likelihood") -> str:
    found = paired_interval(first, second, metric)
    estimate, low, high = (number(value, 2) for value in found)
    return f"{estimate} [{low}, {high}] {outcome(metric, found._asdict())}"


def headline(root: Path) -> str:
    """Test log-likelihood of the filter, less that of each baseline."""
    rivals, rows = ("poisson", "hawkes", *NEURAL_BASELINES), []
    for name in EXPERIMENTS:
        ours = _predictions(root / name, "filter")
        rows.append([name, *(_difference(ours, _predictions(root / name, rival)) for rival in rivals)])
    return _table(rows, ["Experiment", *map(method_name, rivals)])


def experiments(root: Path) -> str:
    """Each experiment's figure, final scores, and scores at fixed times."""
    parts = []
    for name in EXPERIMENTS:
        metrics, curves = _metrics(root / name), pd.read_csv(root / name / "curves.csv")

        def cell(row: dict[str, Any], metric: str) -> str:
            return (
                f"{number(row[metric])} [{', '.join(map(number, row['intervals'][metric]))}]"
                if metric in row
                else "-"
            )

        final = [
            [
                method_name(method),
                row.get("samples", "-"),
                *(cell(row, m) for m in METRICS),
                number(row["seconds"], 2),
            ]
            for method, row in metrics["methods"].items()
        ]
        timed, methods = [], [*SAMPLERS, "filter", "constant"]
        budget = budget_of(name)
        for limit in (seconds for seconds in (0.125, 0.5, 2, 8, 32) if seconds <= budget):
            reached = reached_by(curves, limit).set_index("method")
            scores = {m: f"{number(row.rmse)} / {row.accuracy:.3f}" for m, row in reached.iterrows()}
            timed.append([f"{limit} s", *(scores.get(method, "-") for method in methods)])
        headers = ["Method", "Samples", *(metric_name(m, metrics["time_unit"]) for m in METRICS), "Seconds"]
        parts += [
            f"### {name}",
            f"{metrics['predictions']:,} test events.",
            f"![Budget curves](figures/{name}.png)",
        ]
        parts += [
            _table(final, headers),
            _table(timed, ["RMSE / accuracy within", *map(method_name, methods)]),
        ]
    return "\n\n".join(parts)


def small_budgets(root: Path) -> str:
    """RMSE in the time that MCMC needs for its two smallest sample sizes."""
    rows = []
    for name in EXPERIMENTS:
        curves = pd.read_csv(root / name / "curves.csv")
        limit = curves[curves["method"] == "mcmc"]["seconds"][:2].max()
        rmse = reached_by(curves, limit).set_index("method")["rmse"]
        best = method_name(rmse[rmse.index.isin(SAMPLERS)].idxmin())
        rows.append(
            [name, number(limit, 2), *(number(rmse.get(m)) for m in (*SAMPLERS, "filter", "constant")), best]
        )
    return _table(
        rows, ["Experiment", "Seconds", "MCMC", "UNSP", "USAP", "Filter", "Constant", "Best of the paper's"]
    )


def usap_and_unsp(root: Path) -> str:
    rows = []
    for name in EXPERIMENTS:
        usap, unsp = (_predictions(root / name, method) for method in ("usap", "unsp"))
        losses = pd.read_csv(root / name / "training.csv").iloc[-1]
        gain = number(losses["train/unsp_loss"] - losses["train/usap_loss"], 2)
        rows.append([name, _difference(usap, unsp, "rmse"), _difference(usap, unsp, "accuracy"), gain])
    return _table(rows, ["USAP minus UNSP", "RMSE", "Accuracy", "log q per event, in the last epoch"])


def depths(root: Path) -> str:
    rows = []
    for data in DATA_SETS[1:]:  # The two synthetic experiments have different data.
        two, one = (_predictions(root / f"{data}_{layers}hidden", "filter") for layers in (2, 1))
        rows.append([data, *(_difference(two, one, metric) for metric in METRICS)])
    return _table(rows, ["Two layers minus one", *map(metric_name, METRICS)])


def recovery(root: Path) -> str:
    rows = []
    for name in EXPERIMENTS[:2]:
        data, learned = SyntheticDataModule(name), DNSP.load(root / name / "model.json")
        true = predict_each(data.true_model, data.splits.test, "filter", 512)
        ours, theirs = (
            sorted(m.edges, key=lambda e: (e.parent == "top", e.child[-1]))
            for m in (learned, data.true_model)
        )
        errors = [
            abs(x - 1) for a, b in zip(ours, theirs, strict=True) for x in (a.p / b.p, a.scale / b.scale)
        ]
        rows.append([name, f"{max(errors):.1%}", _difference(_predictions(root / name, "filter"), true)])
    return _table(
        rows, ["Experiment", "Largest error of a p or a scale", "Log-likelihood minus the true model's"]
    )


def extensions(root: Path) -> str:
    parts = []
    for experiment in ABLATED:
        runs = {"(nothing)": experiment} | {label: run.name for label, run in ablations(experiment).items()}
        full, rows = _predictions(root / experiment, "filter"), []
        for label, name in runs.items():
            methods = _metrics(root / name)["methods"]
            change = "-" if name == experiment else _difference(_predictions(root / name, "filter"), full)
            rows.append(
                [label, change, *(number(methods[m]["rmse"]) for m in (*SAMPLERS, "filter", "constant"))]
            )
        errors = [f"RMSE: {method_name(m)}" for m in (*SAMPLERS, "filter", "constant")]
        parts.append(_table(rows, [f"{experiment} without", "Change in log-likelihood", *errors]))
    return "\n\n".join(parts)


def speeds(root: Path) -> str:
    run = root / TIMED
    timed, metrics = pd.read_csv(run / "speeds.csv"), _metrics(run)
    ours, rows = pd.read_csv(run / "training.csv")["seconds"].iloc[-1], []
    fastest = timed[timed["method"].isin(NEURAL_BASELINES)]["seconds"].min()
    for row in timed.itertuples():
        is_baseline = pd.isna(row.samples)
        fit = metrics["methods"][row.method]["fit_seconds"] if is_baseline else ours
        rows.append(
            [
                *(method_name(row.method), "-" if is_baseline else f"{row.samples:.0f}", f"{fit:.0f}"),
                *(f"{metrics['predictions'] / row.seconds:,.0f}", number(fastest / row.seconds, 2)),
                *(number(row.rmse), number(row.log_likelihood)),
            ]
        )
    headers = ["Method", "Samples", "Seconds to train", "Predictions a second", "Times the fastest network"]
    return _table(rows, [*headers, "RMSE (seconds)", "Log-likelihood"])


TABLES = (headline, recovery, small_budgets, usap_and_unsp, depths, extensions, speeds, experiments)
