"""Point patterns: Thomas processes beside spatstat's fits, a known model of two layers, and real trees."""

import shutil
import time
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from benchmarks.study.cells import table
from benchmarks.study.jobs import SEEDS, Job, Outcome, Section, Study, Worth
from nsplightning import DNSP, PointPattern, Region, fit, fit_variational, sample_posterior
from nsplightning.datamodules import SyntheticPatternDataModule
from nsplightning.reporting.style import save_figure
from nsplightning.training.held_out import held_out_terms, thinned

GAUSSIAN: dict[str, Any] = {"spread": "gaussian", "trend": False}
PLAIN: dict[str, Any] = {"background": False, "gamma": False, "productivity": False} | GAUSSIAN
THOMAS = {"kappa": 25.0, "sigma": 0.03, "mu": 8.0}
SEEN, SAMPLES = 0.8, 1000


def _timed_fit(pattern: PointPattern, **options: Any) -> tuple[DNSP, float]:
    fit(pattern, steps=1, **options)  # to load the compiled code
    began = time.process_time()
    return fit(pattern, **options), time.process_time() - began


def _thomas(study: Study, outcome: Outcome) -> None:
    points, square = pd.read_csv(study.path("thomas/patterns.csv")), Region.box(0, 1, 0, 1)
    rows = []
    for _, own in points.groupby("pattern"):
        model, seconds = _timed_fit(PointPattern(own[["x", "y"]], square), hidden_layers=1, **PLAIN)
        rows.append(("ours", model.top_rate["top"], model.edges[0].spread, model.edges[0].p, seconds))
    fits = pd.DataFrame(rows, columns=["method", *THOMAS, "seconds"])
    fits = pd.concat([fits, pd.read_csv(study.path("thomas/spatstat_fits.csv"))])
    errors = np.log(fits[list(THOMAS)] / pd.Series(THOMAS)) ** 2
    outcome.scores["rmse"] = (errors.groupby(fits["method"].to_numpy(), sort=False).mean() ** 0.5).T.to_dict(
        "list"
    )
    outcome.timings["mean"] = fits.groupby("method")["seconds"].mean().to_dict()


def thomas(study: Study) -> str:
    seconds, names = study.timings("thomas")["mean"], {"ours": "`fit`, one hidden layer"}
    rows = [
        [
            names.get(method, f"spatstat's `kppm`, {method}"),
            *(f"{e:.3f}" for e in errors),
            f"{seconds[method]:.1f}",
        ]
        for method, errors in study.scores("thomas")["rmse"].items()
    ]
    return table(["Method", "log κ", "log σ", "log μ", "Seconds a pattern"], rows)


def _two_layers(study: Study, outcome: Outcome) -> None:
    true = SyntheticPatternDataModule().true_model
    patterns: list[Any] = [true.simulate(seed=seed) for seed in SEEDS]
    models = [fit(pattern, hidden_layers=2, **PLAIN) for pattern in patterns]
    outcome.scores["spreads"] = [
        [edge.spread for edge in model.edges_downward()] for model in (true, *models)
    ]
    (pattern, hidden), model = true.simulate_with_hidden(seed=0), models[0]
    began = time.process_time()
    unsp = fit_variational(model, [pattern], "unsp", 200)
    outcome.timings["training"] = time.process_time() - began
    figure, edges = Figure(figsize=(9, 8.4), layout="constrained"), np.linspace(0, 0.5, 81)
    for column, method in zip(
        figure.subplots(2, 2, sharex=True, sharey=True).T, ("mcmc", "unsp"), strict=True
    ):
        sample_posterior(model, pattern, 1, method=method, variational=unsp, burn_in=1)
        began = time.process_time()
        posterior = sample_posterior(model, pattern, SAMPLES, method=method, variational=unsp)
        outcome.timings[method] = seconds = time.process_time() - began
        for axes, node, truth, name in zip(
            column, model.hidden, hidden.values(), ("top", "middle"), strict=True
        ):
            norm = PowerNorm(0.5, 0, 60 * model.steady_rates()[node])
            drawn = axes.pcolormesh(
                edges, edges, posterior.intensity(node, edges, edges).T, cmap="Blues", norm=norm
            )
            axes.plot(
                *truth.T,
                "+",
                color="#d55e00",
                markersize=7 if name == "top" else 3,
                label="True hidden event",
            )
            axes.set(
                xlim=(0, 0.5),
                ylim=(0, 0.5),
                aspect=1,
                title=f"{method.upper()}, {name} layer ({seconds:.2g} s)",
            )
            if method == "unsp":
                figure.colorbar(drawn, ax=axes, label="Hidden events per unit of area")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", frameon=False)
    save_figure(figure, outcome.folder / "two_layers.png")


def two_layers(study: Study) -> str:
    shutil.copy(study.folder("two_layers") / "two_layers.png", study.docs / "figures")
    (true, *fits), seconds = study.scores("two_layers")["spreads"], study.timings("two_layers")
    rows = [
        [name, f"{true[i]:g}", *(f"{own[i]:.4f} ({own[i] / true[i] - 1:+.0%})" for own in fits)]
        for i, name in enumerate(("Top to middle", "Middle to points"))
    ]
    return (
        table(["Spread", "True", *(f"Pattern {seed + 1}" for seed in SEEDS)], rows)
        + f"\n\n{SAMPLES:,} samples took MCMC {seconds['mcmc']:.1f} s and UNSP {seconds['unsp']:.2f} s, "
        f"after {seconds['training']:.0f} s of training."
    )


def _trees(study: Study, outcome: Outcome) -> None:
    """Each seed hides another fifth of the trees."""
    whole = PointPattern(pd.read_csv(study.path("spatstat/bei.csv"))[["x", "y"]], Region.box(0, 1000, 0, 500))
    for layers in (0, 1, 2):
        model, outcome.timings[str(layers)] = _timed_fit(whole, hidden_layers=layers, **GAUSSIAN)
        scores = []
        for seed in SEEDS:
            kept = np.random.default_rng(seed).random(len(whole)) < SEEN
            part = thinned(fit(whole.select(kept), hidden_layers=layers, seed=seed, **GAUSSIAN), 1 / SEEN)
            terms = held_out_terms(part, whole.select(kept), whole.select(~kept), (SEEN, 1 - SEEN), seed)
            scores.append(terms.sum() / (~kept).sum())
        outcome.scores[str(layers)] = {
            "spreads": [edge.spread for edge in model.edges_downward()],
            "scores": scores,
        }


def trees(study: Study) -> str:
    found, rows = study.scores("trees"), []
    for layers, name in enumerate(("Uniform", "One layer", "Two layers")):
        own = found[str(layers)]
        gains = np.subtract(own["scores"], found["1"]["scores"])
        rows.append(
            [
                name,
                ", ".join(f"{spread:.1f}" for spread in own["spreads"]),
                f"{np.mean(own['scores']):.3f}",
                "" if layers == 1 else f"{gains.mean():+.3f} ±{gains.std(ddof=1):.3f}",
                f"{study.timings('trees')[str(layers)]:.0f}",
            ]
        )
    return table(["Model", "Spreads, m", "Unseen trees", "Against one layer", "Seconds to fit"], rows)


SECTION = Section(
    "patterns",
    [
        Job("thomas", Worth.HEADLINE, 90, _thomas),
        Job("two_layers", Worth.HEADLINE, 40, _two_layers),
        Job("trees", Worth.HEADLINE, 90, _trees),
    ],
    [thomas, two_layers, trees],
)
