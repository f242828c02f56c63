"""Outbreaks against towns: simulated cases, and spatstat's and surveillance's data beside their own fits."""

import shutil
import subprocess
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from benchmarks.study.cells import table
from benchmarks.study.jobs import Job, NotRun, Outcome, Section, Study, Worth, repeated
from nsplightning import (
    DNSP,
    EventSequence,
    PointPattern,
    Region,
    Splits,
    decluster,
    fit,
    log_evidence,
    sample_posterior,
)
from nsplightning.baselines.patterns import fit_pattern_baseline
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.training.density import smooth_density
from nsplightning.training.held_out import held_out_terms, thinned
from nsplightning.training.selection.hidden import by_point

SQUARE, FOREST = Region.box(0, 1, 0, 1), Region.box(0, 1000, 0, 500)
FIRST_SEED = 1000  # Lower ones served in development.
TOWNS, RURAL_SHARE, CASES, CONTROLS = 6, 0.2, 525, 3000
OUTBREAKS, OUTBREAK_SIZE, OUTBREAK_SPREAD = 5, 15, 0.008
FOUND, FALSE = 0.5, 0.2  # Jaccard's overlap with an outbreak: the least for a match, and the most for none
SEEN = 0.8  # of the trees
SHAKES_KM, FITTED_DAYS, DAYS = ("0.6", "5"), 1826, 2557


def simulate_towns(seed: int, outbreaks: int) -> tuple[Floats, Integers, Floats]:
    """The cases, each one's outbreak or -1, and the controls. An outbreak begins where someone lives."""
    rng = np.random.default_rng(FIRST_SEED + seed)
    centres, spreads = rng.uniform(0.12, 0.88, (TOWNS, 2)), rng.uniform(0.02, 0.08, TOWNS)
    shares = rng.dirichlet(np.full(TOWNS, 3.0))

    def people(count: int) -> Floats:
        towns = rng.choice(TOWNS, 2 * count + 20, p=shares)
        places = rng.normal(centres[towns], spreads[towns, None])
        rural = rng.random(len(towns)) < RURAL_SHARE
        places[rural] = SQUARE.draw(rng, int(rural.sum()))
        return places[SQUARE.contains(places)][:count]

    labels = np.repeat(np.arange(outbreaks), rng.poisson(OUTBREAK_SIZE, outbreaks))
    cases = np.vstack([people(CASES), rng.normal(people(outbreaks)[labels], OUTBREAK_SPREAD)])
    inside = SQUARE.contains(cases)
    return cases[inside], np.append(np.full(CASES, -1), labels)[inside], people(CONTROLS)


def _findings(model: DNSP, cases: PointPattern, truth: Integers) -> dict[str, Any]:
    scores: dict[str, Any] = {"outbreaks": int(truth.max() + 1), "true_share": float((truth >= 0).mean())}
    if not model.hidden:
        return scores | {"hidden": False, "share": 0.0, "found": 0, "false": 0}
    events = decluster(sample_posterior(model, cases, 300, chains=3)).events
    ours, theirs = (
        labels[:, None] == np.arange(labels.max() + 1) for labels in (events["cluster"].to_numpy(), truth)
    )
    both = ours.T.astype(int) @ theirs
    overlaps = both / (ours.sum(axis=0)[:, None] + theirs.sum(axis=0) - both)
    return scores | {
        "hidden": True,
        "share": float(events["hidden_probability"].mean()),
        "found": int((overlaps.max(axis=0, initial=0) >= FOUND).sum()),
        "false": int((overlaps.max(axis=1, initial=0) < FALSE).sum()),
    }


def _cases(
    places: Floats, truth: Integers, controls: Floats | None, region: Region = SQUARE
) -> dict[str, Any]:
    cases = PointPattern(places, region)
    return _findings(fit(cases) if controls is None else fit(cases, controls=controls), cases, truth)


def _file(name: str, study: Study, outcome: Outcome) -> None:
    rows = pd.read_csv(study.path(f"population/{name}.csv"))
    cases, controls = (rows[rows["type"] == kind] for kind in ("case", "control"))
    outcome.scores |= _cases(
        cases[["x", "y"]].to_numpy(), cases["outbreak"].to_numpy(), controls[["x", "y"]].to_numpy()
    )


def _towns(outbreaks: int, seed: int, study: Study, outcome: Outcome) -> None:
    outcome.scores |= _cases(*simulate_towns(seed, outbreaks))


def _gradient(seed: int, study: Study, outcome: Outcome) -> None:
    """Independent points whose density rises tenfold, in a straight line, from west to east."""
    rng = np.random.default_rng(FIRST_SEED + seed)
    places = SQUARE.draw(rng, 1000)
    places = places[10 * rng.random(len(places)) < 1 + 9 * places[:, 0]]
    outcome.scores |= _cases(places, np.full(len(places), -1), None)


def _in_r(part: str, study: Study, outcome: Outcome) -> None:
    if not shutil.which("Rscript"):
        raise NotRun("it needs Rscript, with spatstat and surveillance")
    outcome.folder.mkdir(parents=True, exist_ok=True)
    script = Path(__file__).with_suffix(".R")
    done = subprocess.run(["Rscript", script, outcome.folder, part], capture_output=True, text=True)
    if done.returncode:
        raise NotRun(f"Rscript failed: {done.stderr.strip()}")


def _chorley(study: Study, outcome: Outcome) -> None:
    rows, outline = (
        pd.read_csv(study.folder("r_patterns") / f"chorley{name}.csv") for name in ("", "_outline")
    )
    larynx, lung = (rows.loc[rows["type"] == kind, ["x", "y"]].to_numpy() for kind in ("larynx", "lung"))
    outcome.scores |= _cases(larynx, np.full(len(larynx), -1), lung, Region.polygon(outline))


def outbreaks(study: Study) -> str:
    def row(name: str, runs: list[dict[str, Any]]) -> list[str]:
        total = pd.DataFrame(runs).drop(columns="code").sum()
        return [
            name,
            f"{total['hidden']:.0f} of {len(runs)}",
            f"{total['share'] / len(runs):.0%}",
            "unknown" if "Chorley" in name else f"{total['true_share'] / len(runs):.0%}",
            f"{total['found']:.0f} of {total['outbreaks']:.0f}" if total["outbreaks"] else "",
            f"{total['false']:.0f}",
        ]

    rows = [
        row("`quiet.csv`, with its controls", [study.scores("quiet_file")]),
        row("Other towns like those", study.repeats("quiet_towns")),
        row("A Poisson gradient, with no controls", study.repeats("gradient")),
        row("`outbreaks.csv`, with its controls", [study.scores("outbreaks_file")]),
        row("Other towns with five outbreaks", study.repeats("outbreak_towns")),
        row("Chorley's larynx cancers, with the lung cancers as controls", [study.scores("chorley")]),
    ]
    header = [
        "Cases",
        "Hidden causes claimed",
        "Share clustered",
        "True share",
        "Outbreaks found",
        "False clusters",
    ]
    return table(header, rows)


def _trees(study: Study, outcome: Outcome) -> None:
    folder = study.folder("r_patterns")
    whole, ground = (
        PointPattern(pd.read_csv(folder / "bei.csv"), FOREST),
        pd.read_csv(folder / "bei_ground.csv"),
    )
    kept = np.random.default_rng(FIRST_SEED).random(len(whole)) < SEEN
    seen, unseen = whole.select(kept), whole.select(~kept)
    density = smooth_density(seen.locations, FOREST, 0.0).at(unseen.locations)
    rival = np.log(density * len(seen) / SEEN) - len(seen) * (1 - SEEN) / SEEN / len(unseen)
    # This rival's bandwidth is chosen on the unseen trees themselves, which flatters it.
    splits = Splits([seen], [unseen], [unseen], ("event",), shares=(SEEN, 1 - SEEN, 1 - SEEN))
    (fixed,), _ = fit_pattern_baseline("density_map", splits)
    scores = {"An adaptive density map": rival, "A density map of one bandwidth": by_point(fixed)}
    for name, layers in (("The covariates alone", 0), ("The default fit", "auto")):
        model = thinned(fit(seen, covariates=ground, hidden_layers=layers), 1 / SEEN)
        scores[name] = by_point(held_out_terms(model, seen, unseen, (SEEN, 1 - SEEN), 0))
    assert model.population
    outcome.scores |= {"effects": dict(model.population.effects), "acts_on": model.population.acts_on}
    outcome.scores["unseen"] = {
        name: [own.mean(), (own - rival).mean(), (own - rival).std() / len(own) ** 0.5]
        for name, own in scores.items()
    }


def trees_on_ground(study: Study) -> str:
    found, theirs = (
        study.scores("trees_on_ground"),
        pd.read_csv(study.folder("r_patterns") / "kppm.csv", index_col="name"),
    )
    effects = [
        [name, f"{effect:.3g}", "{estimate:.3g} [{low:.3g}, {high:.3g}]".format(**theirs.loc[name])]
        for name, effect in found["effects"].items()
    ]
    unseen = [
        [name, f"{score:.3f}", f"{lead:+.3f} ±{error:.3f}" if error else ""]
        for name, (score, lead, error) in found["unseen"].items()
    ]
    return (
        table(
            ["Covariate", f"Our effect, on the {found['acts_on']}", "`kppm`'s, and its 95% interval"], effects
        )
        + "\n\n"
        + table(["Model", "Unseen trees", "Against the adaptive map, ± a standard error"], unseen)
    )


def _shapes(path: Path) -> dict[Any, Any]:
    """By name, the polygon of the rings that R wrote."""
    shapes = {}
    for name, corners in pd.read_csv(path).groupby("name"):
        rings = [
            (shapely.make_valid(shapely.Polygon(ring[["x", "y"]])), ring["hole"].any())
            for _, ring in corners.groupby("ring")
        ]
        shapes[name] = shapely.Polygon()
        for ring, is_hole in sorted(rings, key=lambda pair: -pair[0].area):
            shapes[name] = shapes[name].difference(ring) if is_hole else shapes[name].union(ring)
    return shapes


def _meningitis(study: Study, outcome: Outcome) -> None:
    folder = study.folder("r_epidemic")
    region = Region(shapely.union_all(list(_shapes(folder / "germany.csv").values())))
    districts, people = (
        _shapes(folder / "districts.csv"),
        pd.read_csv(folder / "people.csv", index_col="tile"),
    )
    counts = (people["area"] * people["popdensity"])[list(districts)].to_numpy()
    offset = pd.DataFrame({"geometry": [shape.wkt for shape in districts.values()], "population": counts})
    for km in SHAKES_KM:
        rows = pd.read_csv(folder / f"imdepi_{km}.csv")
        log = EventSequence(
            rows["time"], rows["type"], DAYS, locations=rows[["x", "y"]], region=region, time_unit="days"
        )
        split = int((rows["time"] <= FITTED_DAYS).sum())
        early, late = log.part(0, split, end=FITTED_DAYS), log.part(split, len(log), start=FITTED_DAYS)
        model = fit(early, offset=offset)
        counted = {
            kind: float((early.types == kind).sum()) / FITTED_DAYS / region.area for kind in model.observed
        }
        naive = DNSP(model.observed, {}, [], counted, region=region, population=model.population)
        models = {"The population alone": naive, "Ours": model, "Ours, without the population": fit(early)}
        outcome.scores[km] = {name: log_evidence(own, late, 256) / len(late) for name, own in models.items()}


def meningitis(study: Study) -> str:
    columns = []
    for km in SHAKES_KM:
        theirs = pd.read_csv(study.folder("r_epidemic") / f"twinstim_{km}.csv").to_numpy()
        columns.append(
            {f"`twinstim`, with {name}": score for name, score in theirs} | study.scores("meningitis")[km]
        )
    rows = [[name, *(f"{column[name]:.3f}" for column in columns)] for name in columns[0]]
    return table(["Model", *(f"Places shaken by up to {km} km" for km in SHAKES_KM)], rows)


SECTION = Section(
    "populations",
    [
        Job("r_patterns", Worth.HEADLINE, 10, partial(_in_r, "patterns")),
        Job("r_epidemic", Worth.HEADLINE, 25, partial(_in_r, "epidemic")),
        Job("quiet_file", Worth.HEADLINE, 6, partial(_file, "quiet")),
        Job("outbreaks_file", Worth.HEADLINE, 8, partial(_file, "outbreaks")),
        Job("chorley", Worth.HEADLINE, 4, _chorley, ("r_patterns",)),
        Job("trees_on_ground", Worth.HEADLINE, 120, _trees, ("r_patterns",)),
        Job("meningitis", Worth.HEADLINE, 50, _meningitis, ("r_epidemic",)),
        *repeated("quiet_towns", 10, 5, partial(_towns, 0)),
        *repeated("gradient", 10, 5, _gradient),
        *repeated("outbreak_towns", 10, 7, partial(_towns, OUTBREAKS)),
    ],
    [outbreaks, trees_on_ground, meningitis],
)
