"""The automatic model on each data set, and what each of its parts adds."""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

from benchmarks.measure import DOCS
from benchmarks.study.cells import cell, difference, mean_score, row, table
from benchmarks.study.jobs import SEEDS, Job, Outcome, Section, Study, Worth
from benchmarks.study.rivals import rival
from benchmarks.study.runs import Setting, Trained, keep, kept_search, score_baselines, train
from nsplightning import DNSP

RIDGECREST = DOCS.parent / "examples" / "ridgecrest.csv"
BLIND = ("--data.history=false", "--model.magnitudes=false")
PARTS = {
    "trends": "trend",
    "cycles": "cycles",
    "routines": "routine",
    "excitation": "excitation",
    "magnitudes": "magnitudes",
    "renewals": "renewal",
}


class Run(NamedTuple):
    """`worths` and `seconds` are those of seed 0, and then of each further seed, if there are any.

    A run that is to forecast or explain must `refit` to all of its data.
    """

    label: str
    setting: Setting
    worths: tuple[Worth, ...]
    seconds: tuple[float, ...]
    refit: bool = False


HEADLINE, REST = (Worth.HEADLINE, Worth.MORE_SEEDS), (Worth.REST, Worth.MORE_SEEDS)
BIKES = "logs/bike_sample.csv"
RUNS = {
    "earthquake_auto": Run("Earthquakes", Setting("earthquake_auto", "earthquake"), HEADLINE, (110, 85)),
    "earthquake_blind": Run(
        "Earthquakes, no history or magnitudes",
        Setting("earthquake_auto", "earthquake", BLIND),
        HEADLINE,
        (100, 85),
    ),
    "homicide_auto": Run("Homicides", Setting("homicide_auto", "homicide"), HEADLINE, (20, 12)),
    "retweet_auto": Run("Retweets", Setting("retweet_auto", "retweet"), HEADLINE, (70, 60)),
    "taxi": Run("Taxi", Setting("custom", "formats/taxi"), HEADLINE, (100, 70)),
    "stackoverflow": Run("Stack Overflow", Setting("custom", "formats/stackoverflow"), REST, (190, 130)),
    "bikes": Run("Bike trips", Setting("custom", BIKES), (Worth.HEADLINE,), (20,)),
    "bikes_weather": Run(
        "Bike trips, with holidays and weather",
        Setting("custom", BIKES, ["--data.holidays=US"], "logs/bike_weather.csv"),
        (Worth.HEADLINE,),
        (25,),
    ),
    "storms": Run(
        "Storm calls", Setting("custom", "logs/storm_calls.csv"), (Worth.HEADLINE,), (70,), refit=True
    ),
    "passengers": Run("Taxi passengers", Setting("custom", "nab/nyc_taxi.csv"), (Worth.HEADLINE,), (80,)),
    "songbird": Run("Songbird", Setting("custom", "spikes/songbird.csv"), (Worth.HEADLINE,), (50,)),
    "ridgecrest": Run(
        "Ridgecrest", Setting("custom", None, [f"--data.path={RIDGECREST}"]), (Worth.SUPPORT,), (8,)
    ),
    "comcat_month": Run(
        "A month of ComCat", Setting("custom", "formats/comcat_month.csv"), (Worth.REST,), (45,)
    ),
    "tickets": Run(
        "Tickets (simulated)", Setting("custom", "tickets/tickets.csv"), (Worth.SUPPORT,), (60,), refit=True
    ),
    "three_kinds": Run(
        "Three kinds (simulated)", Setting("custom", "spikes/three_kinds.csv"), (Worth.SUPPORT,), (40,)
    ),
    "songs": Run("Songs (simulated)", Setting("custom", "spikes/songs.csv"), (Worth.SUPPORT,), (90,)),
}
# Chang et al., Deep Continuous-Time State-Space Models for Marked Event Sequences (arXiv:2412.19634).
QUOTED = {"taxi": ("0.514", "0.522"), "stackoverflow": ("-", "-2.163")}


def _work(name: str, seed: int, study: Study, outcome: Outcome) -> None:
    run = train(study, RUNS[name].setting, outcome.folder, seed, refit=RUNS[name].refit)
    keep(outcome, "filter", run.predict())
    outcome.scores["parts"] = parts_of(run.module.to_model())
    # The best model with hidden layers if the run chose none, and else the best without.
    if other := run.module.choice["rival"]:
        keep(outcome, "rival", run.predict(model=DNSP.from_dict(other)))
    outcome.scores["has_hidden"] = bool(run.module.to_model().hidden)
    if seed == 0:
        score_baselines(outcome, ("poisson", "hawkes"), run.splits)
        _add_parts_in_turn(study, run, outcome)


def _add_parts_in_turn(study: Study, run: Trained, outcome: Outcome) -> None:
    """Each step is fitted afresh, from the shapes that the run chose."""
    search = kept_search(study, run.splits, run.module.options)
    stages = {name.removeprefix("delayed "): bases for name, bases in search.stages().items()}
    steps: dict[str, Any] = {"steady": []}
    steps |= {part: stages[name] for part, name in PARTS.items() if name in stages}
    for part, bases in steps.items():
        keep(outcome, f"up_to_{part}", run.predict(model=search.training.fit(bases)))
    outcome.scores["steps"] = list(steps)


def parts_of(model: DNSP) -> str:
    names = [name for part, name in (PARTS | {"hidden": "hidden"}).items() if getattr(model, part)]
    return ", ".join(names) or "none"


def parts(study: Study) -> str:
    def cells(name: str) -> list[str]:
        job = f"{name}_0"
        steps = {part: study.predictions(job, f"up_to_{part}") for part in study.scores(job)["steps"]}
        gains = {new: difference(steps[new], steps[old]).brief() for old, new in pairwise(steps)}
        return [mean_score(steps["steady"]), *(gains.get(part, "-") for part in PARTS)]

    headers = ["Steady rate", *(f"+ {name}" for name in PARTS.values())]
    return table(
        ["Data", *headers], [row(run.label, len(headers), cells, name) for name, run in RUNS.items()]
    )


def hidden_layers(study: Study) -> str:
    def cells(name: str) -> list[object]:
        if "rival" not in study.scores(f"{name}_0"):
            return ["none was tried", "no"]
        chosen, rivals = study.seeds(name), study.seeds(name, "rival")
        kept = [seed for seed in chosen if study.scores(f"{name}_{seed}")["has_hidden"]]
        hidden = {seed: (chosen if seed in kept else rivals)[seed] for seed in chosen}
        plain = {seed: (rivals if seed in kept else chosen)[seed] for seed in chosen}
        if len(chosen) > 1:
            return [difference(hidden, plain), f"in {len(kept)} of {len(chosen)} seeds"]
        return [difference(hidden, plain), "yes" if kept else "no"]

    headers = ["Data", "Gain of hidden layers", "The run keeps them"]
    return table(headers, [row(run.label, 2, cells, name) for name, run in RUNS.items()])


def likelihoods(study: Study) -> str:
    def cells(name: str) -> list[object]:
        ours, job = study.seeds(name), f"{name}_0"
        gaps = [difference(ours, study.predictions(job, other)) for other in ("poisson", "hawkes")]
        return [study.scores(job)["parts"], mean_score(ours), *gaps]

    headers = ["Data", "Parts that seed 0 chose", "Model", "Less Poisson", "Less Hawkes"]
    return table(headers, [row(run.label, 4, cells, name) for name, run in RUNS.items()])


def published(study: Study) -> str:
    def scores(name: str) -> list[str]:
        return [
            cell(lambda: mean_score(study.seeds(name))),
            cell(lambda: mean_score(study.predictions(f"{name}_0", "hawkes"))),
            cell(lambda: mean_score(rival(study, name, "nhp"))),
        ]

    headers = ["Data", "Model", "Hawkes", "NHP, run here", "NHP, quoted", "S2P2, quoted"]
    return table(headers, [[RUNS[name].label, *scores(name), *quoted] for name, quoted in QUOTED.items()])


SECTION = Section(
    "automatic",
    [
        Job(f"{name}_{seed}", run.worths[seed > 0], run.seconds[seed > 0], partial(_work, name, seed))
        for seed in SEEDS
        for name, run in RUNS.items()
        if seed == 0 or len(run.worths) > 1
    ],
    [hidden_layers, parts, likelihoods, published],
)
