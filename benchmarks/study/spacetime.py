"""Space and time: a whole run with the defaults, and what each part adds beside the baselines."""

import json
from functools import partial
from typing import Any

import pandas as pd

from benchmarks.measure import command
from benchmarks.study.cells import cell, difference, table
from benchmarks.study.jobs import Job, Outcome, Section, Study, Worth
from benchmarks.study.runs import Setting
from nsplightning import DNSP, NSPModule
from nsplightning.baselines.spatial import fit_spatial_baseline
from nsplightning.baselines.spatial_base import PlainModel
from nsplightning.training.selection.choice import choose_in_space
from nsplightning.training.space_scores import score_test

DATA_SETS = {
    "comcat": ("ComCat_25", Setting("earthquakenpp", "earthquakenpp/ComCat_25.csv"), 300),
    "white": ("WHITE_06", Setting("earthquakenpp", "earthquakenpp/WHITE_06.csv"), 250),
    "chicago": ("Chicago homicides", Setting("homicide_spacetime", "homicide"), 60),
}
BASELINES = {
    "uniform": "Uniform Poisson",
    "density_map": "Kernel density map",
    "spacetime_hawkes": "Space-time Hawkes",
    "etas_with_map": "ETAS with our map",
}
STAGES = {"maps": "Our maps", "cycles": "+ trend and cycles", "excitation": "+ excitation"}
STAGES |= {"magnitudes": "+ magnitudes", "crowding": "+ crowding"}
PARTICLES = 256


def _run(setting: Setting, study: Study, outcome: Outcome) -> None:
    """`nsp train` in a process of its own, for its time and its memory."""
    options = [f"--config={setting.config}", *study.data_options(setting.data), *study.options]
    _, outcome.timings["gigabytes"] = command("train", f"--run_dir={outcome.folder}", *options)
    outcome.scores["published"] = json.loads((outcome.folder / "metrics.json").read_text()).get("published")


def _parts(name: str, study: Study, outcome: Outcome) -> None:
    """All see the training events; and but for the trial of hidden layers, the validation events."""
    splits = DATA_SETS[name][1].splits(study)
    module = NSPModule.load_from_checkpoint(study.folder(name) / "checkpoints" / "best.ckpt")
    whole_plane, benchmark = module.options.has_whole_plane(splits), splits.record.get("benchmark", {})
    search = choose_in_space(splits, module.options)
    for part, bases in search.stages().items():
        scores = PlainModel(part, search.final.fit(bases)).score_each(splits.test)
        outcome.keep("cycles" if part == "trend" else part, scores)
    marks = {"magnitude_threshold": benchmark["magnitude_threshold"]} if benchmark else {}
    for baseline in BASELINES:
        fitted = fit_spatial_baseline(baseline, splits, whole_plane=whole_plane, search=search, **marks)
        outcome.keep(baseline, fitted.score_each(splits.test))
    models = module.to_model(), DNSP.from_dict(module.choice["rival"])
    outcome.scores["kept"] = bool(models[0].hidden)
    outcome.keep(
        "with_hidden", score_test(next(m for m in models if m.hidden), splits, PARTICLES, module.seed)
    )
    outcome.keep("without", score_test(search.training.fit(search.chosen), splits, 1, module.seed))


def _split(scores: pd.DataFrame | Any) -> str:
    time, space = (scores[f"log_likelihood_{part}"] for part in ("time", "space"))
    return f"{pd.Series(time).mean():.3f} {pd.Series(space).mean():+.3f}".replace(" -", " − ").replace(
        "-", "−"
    )


def _rows(makers: dict[str, Any]) -> str:
    rows = [[label, *(cell(make, name) for name in DATA_SETS)] for label, make in makers.items()]
    return table(["", *(title for title, *_ in DATA_SETS.values())], rows)


def _stored(study: Study, job: str, method: str, name: str) -> str:
    path = study.folder(job.format(name)) / "predictions" / f"{method}.parquet"
    return _split(pd.read_parquet(path)) if path.is_file() else "–"


def space_scores(study: Study) -> str:
    def published(name: str) -> str:
        return _split(own["etas"]) if (own := study.scores(name)["published"]) else "–"

    def gain(name: str) -> str:
        rival = "spacetime_hawkes" if name == "chicago" else "etas"
        found = difference(study.predictions(name), study.predictions(name, rival))
        return f"{found.brief()} {found.bounds()}"

    def cost(name: str) -> str:
        return f"{study.timings(name)['cpu_seconds'] / 60:.1f} min, {study.timings(name)['gigabytes']:.1f} GB"

    stored = partial(_stored, study)
    return _rows(
        {
            BASELINES["density_map"]: partial(stored, "{}", "density_map"),
            BASELINES["spacetime_hawkes"]: partial(stored, "{}_parts", "spacetime_hawkes"),
            "ETAS, as published": published,
            "Our ETAS at those parameters": partial(stored, "{}", "etas"),
            "ETAS with our map": partial(stored, "{}_parts", "etas_with_map"),
            "**The defaults**": partial(stored, "{}", "filter"),
            "Their gain over ETAS, or over Hawkes": gain,
            "Fit and test, on one core": cost,
        }
    )


def space_parts(study: Study) -> str:
    def hidden(name: str) -> str:
        found = difference(*(study.predictions(f"{name}_parts", side) for side in ("with_hidden", "without")))
        return f"{found.brief()}, {'kept' if study.scores(f'{name}_parts')['kept'] else 'not kept'}"

    labels = {"uniform": BASELINES["uniform"], **STAGES}
    steps = {label: partial(_stored, study, "{}_parts", key) for key, label in labels.items()}
    return _rows(steps | {"Gain of hidden layers": hidden})


SECTION = Section(
    "spacetime",
    [
        *(
            Job(name, Worth.HEADLINE, cost, partial(_run, setting))
            for name, (_, setting, cost) in DATA_SETS.items()
        ),
        *(
            Job(
                f"{name}_parts",
                Worth.REST if name == "white" else Worth.SUPPORT,
                0.7 * cost,
                partial(_parts, name),
                (name,),
            )
            for name, (*_, cost) in DATA_SETS.items()
        ),
    ],
    [space_scores, space_parts],
)
