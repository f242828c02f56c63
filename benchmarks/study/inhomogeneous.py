"""Thomas and Cauchy clusters that a covariate thins: our fits and intervals beside spatstat's `kppm`."""

import io
import shutil
import subprocess
import tempfile
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.study.cells import table
from benchmarks.study.jobs import Job, NotRun, Outcome, Section, Study, Worth, repeated
from nsplightning import DNSP, PointPattern, Raster, Region, fit, parameter_intervals
from nsplightning.events import Splits
from nsplightning.events.raster import Landscape
from nsplightning.training.population import population_of
from nsplightning.training.selection.patterns import pattern_start
from nsplightning.training.settings import ModelOptions
from nsplightning.training.start import bounds_for

PATTERNS, FIRST_SEED = 100, 1000
TRUTH = {
    "Thomas": {"rate": 25.0, "size": 10.0, "spread": 0.03, "effect": 0.5},
    "Cauchy": {"rate": 25.0, "size": 10.0, "spread": 0.02, "effect": 0.5},
}
PARAMETERS = {
    "rate": "rate[top]",
    "size": "size[top -> event]",
    "spread": "spread[top -> event]",
    "effect": "effect[z]",
}
JOBS = {"covariate_told": "told the model", "covariate_default": "with its defaults"}
TOLD_STEPS = 150  # as many as follow a search
CELLS = 32  # of the covariate, along each side of the unit square
MARGIN = 10.0  # Parents further out have 0.2% of a Cauchy pattern's points.
KPPM = """
suppressMessages(library(spatstat))
arguments <- commandArgs(TRUE)
points <- read.csv(arguments[1])
z <- im(t(as.matrix(read.csv(arguments[2], header = FALSE))), xrange = c(0, 1), yrange = c(0, 1))
cat("pattern,method,rate,size,spread,effect,seconds\\n")
for (own in split(points, points$pattern)) {
  X <- ppp(own$x, own$y, c(0, 1), c(0, 1))
  for (method in c("mincon", "palm", "clik2", "quasi")) try({
    began <- sum(proc.time()[1:2])
    fit <- if (method == "quasi") improve.kppm(first, "quasi", dimyx = nrow(z)) else
      kppm(X ~ z, arguments[3], method = method)
    if (method == "mincon") first <- fit
    rate <- fit$clustpar[["kappa"]]
    size <- mean(exp(coef(fit)[[1]] + coef(fit)[[2]] * z$v)) / rate
    seconds <- sum(proc.time()[1:2]) - began
    cat(own$pattern[1], method, rate, size, fit$clustpar[["scale"]], coef(fit)[[2]], seconds, sep = ",")
    cat("\\n")
  })
}
"""


def covariate() -> np.ndarray:
    """Hills and a slope, by x and y, with a mean of 0 and a standard deviation of 1."""
    x, y = np.meshgrid(*[(np.arange(CELLS) + 0.5) / CELLS] * 2, indexing="ij")
    heights = np.sin(3 * np.pi * x) * np.cos(2 * np.pi * y) + x - y
    return (heights - heights.mean()) / heights.std()


def simulate(family: str, seed: int) -> np.ndarray:
    """The places of one pattern, from the exact law and by none of the library's code.

    The thinning has a mean of 1 over the square, so `size` is that of a cluster in an average place.
    """
    rate, size, spread, effect = TRUTH[family].values()
    rng, factors = np.random.default_rng([seed, len(family), ord(family[0])]), np.exp(effect * covariate())
    factors /= factors.mean()
    parents = rng.uniform(-MARGIN, 1 + MARGIN, (rng.poisson(rate * (1 + 2 * MARGIN) ** 2), 2))
    centres = np.repeat(parents, rng.poisson(size * factors.max(), len(parents)), axis=0)
    offsets = rng.normal(0, spread, centres.shape)
    if family == "Cauchy":
        offsets /= np.abs(rng.standard_normal((len(centres), 1)))
    places = centres + offsets
    places = places[((places > 0) & (places < 1)).all(axis=1)]
    columns, rows = (places * CELLS).astype(int).T
    return places[rng.random(len(places)) * factors.max() < factors[columns, rows]]


def kppm_fits(family: str, seeds: range) -> pd.DataFrame:
    """A row for each pattern and method. `kppm` is told the family."""
    if not shutil.which("Rscript"):
        raise NotRun("it needs Rscript, with spatstat")
    tables = [pd.DataFrame(simulate(family, seed), columns=["x", "y"]).assign(pattern=seed) for seed in seeds]
    with tempfile.TemporaryDirectory() as name:
        script, points, heights = (Path(name) / file for file in ("kppm.R", "points.csv", "covariate.csv"))
        script.write_text(KPPM)
        pd.concat(tables).to_csv(points, index=False)
        np.savetxt(heights, covariate(), delimiter=",")
        done = subprocess.run(["Rscript", script, points, heights, family], capture_output=True, text=True)
    if done.returncode:
        raise NotRun(f"Rscript failed: {done.stderr.strip()}")
    return pd.read_csv(io.StringIO(done.stdout))


def _told_start(pattern: PointPattern, family: str, covariates: dict[str, Raster]) -> DNSP:
    """The usual start, of the model that `kppm` is given: one layer of that family, and nothing else."""
    splits = Splits([pattern], [], [], ("event",), None, landscape=Landscape(covariates=covariates))
    options = ModelOptions(
        background=False, gamma=False, spread="student" if family == "Cauchy" else "gaussian"
    )
    start = pattern_start(splits, options, bounds_for(splits, learn_k=True), 1, population_of(splits))
    if family == "Thomas":
        return start
    return start.replace(
        edges=[replace(start.edges[0], spread_parameters={"degrees": 1}, fixed=("degrees",))]
    )


def our_fit(family: str, seed: int, *, is_told: bool) -> dict[str, Any]:
    """What was chosen; and under one layer, each parameter's estimate and 90% interval."""
    square = Region.box(0, 1, 0, 1)
    pattern, covariates = (
        PointPattern(simulate(family, seed), square),
        {"z": Raster(covariate(), square.bounds)},
    )
    if is_told:
        model = fit(pattern, init=_told_start(pattern, family, covariates), steps=TOLD_STEPS)
    else:
        model = fit(pattern, covariates=covariates)
    row: dict[str, Any] = {"pattern": seed, "background": sum(model.background.values()) / len(pattern)}
    if len(model.hidden) == 1 and model.population:
        is_student = model.edges[0].spread_family == "student"
        row["is_right"] = is_student == (family == "Cauchy") and model.population.acts_on == "children"
        intervals = parameter_intervals(model, pattern).set_index("parameter")[["estimate", "low", "high"]]
        row |= {name: intervals.loc[parameter].tolist() for name, parameter in PARAMETERS.items()}
    return row


def _ours(number: int, study: Study, outcome: Outcome, *, is_told: bool) -> None:
    outcome.scores |= {family: our_fit(family, FIRST_SEED + number, is_told=is_told) for family in TRUTH}


def _kppm(study: Study, outcome: Outcome) -> None:
    for family in TRUTH:
        fits = kppm_fits(family, range(FIRST_SEED, FIRST_SEED + PATTERNS))
        outcome.timings[family] = fits.groupby("method")["seconds"].mean().to_dict()
        outcome.scores[family] = fits.drop(columns="seconds").to_dict("list")


def _rmse(estimates: Any, family: str, name: str) -> float:
    """Of the logarithm, or of the effect itself."""
    true = TRUTH[family][name]
    errors = np.subtract(estimates, true) if name == "effect" else np.log(np.divide(estimates, true))
    return float(np.sqrt(np.mean(errors**2)))


def _rows(study: Study, family: str, job: str) -> list[list[str]]:
    """Ours, its coverage and `kppm`'s best, on the patterns to which we fitted one layer."""
    fits = pd.DataFrame([scores[family] for scores in study.repeats(job)])
    layered, theirs = fits.dropna(subset="rate"), pd.DataFrame(study.scores("kppm")[family])
    by_method = theirs[theirs["pattern"].isin(layered["pattern"])].groupby("method")
    label = f"{family}, {len(fits)} patterns"
    if job == "covariate_default":
        label += f": {layered['is_right'].sum()} true models, {fits['background'].mean():.0%} background"
    ours, best, held = [label, f"`fit`, {JOBS[job]}"], ["", "`kppm`'s best"], ["", "Our 90% intervals held"]
    for name, true in TRUTH[family].items():
        estimates, lows, highs = np.transpose(layered[name].tolist())
        error, method = min((_rmse(own[name], family, name), method) for method, own in by_method)
        ours.append(f"{_rmse(estimates, family, name):.3f}")
        best.append(f"{error:.3f} ({method})")
        held.append(f"{((lows <= true) & (true <= highs)).mean():.0%}")
    return [ours, best, held]


def thinned_clusters(study: Study) -> str:
    rows = []
    for job, family in product(JOBS, TRUTH):
        with suppress(NotRun):
            rows += _rows(study, family, job)
    if not rows:
        raise NotRun("it needs kppm and covariate_told_0")
    return table(["Clusters", "Method", "log rate", "log size", "log spread", "Effect"], rows)


SECTION = Section(
    "inhomogeneous",
    [
        Job("kppm", Worth.SUPPORT, 80, _kppm),
        *repeated("covariate_told", PATTERNS, 8, partial(_ours, is_told=True)),
        *repeated("covariate_default", PATTERNS, 17, partial(_ours, is_told=False), first=1),
    ],
    [thinned_clusters],
)
