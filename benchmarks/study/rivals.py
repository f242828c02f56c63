"""The baselines, fitted once for each data set and seed. Here they see no history and no magnitudes."""

from functools import partial

from benchmarks.study.cells import Seeds
from benchmarks.study.jobs import SEEDS, Job, Outcome, Section, Study, Worth
from benchmarks.study.runs import Setting, score_baselines
from nsplightning.baselines import CLASSICAL_BASELINES, NEURAL_BASELINES

PAPER_BASELINES = ("mtpp", *NEURAL_BASELINES)
# CPU seconds for one seed, if the networks are not in the cache. If they are, it takes about 20.
REAL = {"earthquake": 170, "retweet": 180, "homicide": 90}
SYNTHETIC = {"synthetic_1hidden": 60, "synthetic_2hidden": 80}
BENCHMARKS = {"taxi": (Worth.HEADLINE, 100), "stackoverflow": (Worth.REST, 120)}


def _work(data: str, seed: int, study: Study, outcome: Outcome) -> None:
    if data in BENCHMARKS:
        setting, names = Setting("custom", f"formats/{data}"), ["nhp"]
    else:
        setting = Setting(data) if data in SYNTHETIC else Setting(f"{data}_1hidden", data)
        names = [*(CLASSICAL_BASELINES if seed == 0 else ()), *PAPER_BASELINES]
    score_baselines(outcome, names, setting.splits(study), seed)


def rival(study: Study, data: str, name: str) -> Seeds:
    run = f"rivals_{data}"
    return study.predictions(f"{run}_0", name) if name in CLASSICAL_BASELINES else study.seeds(run, name)


def _job(data: str, seed: int, worth: Worth, seconds: float) -> Job:
    return Job(
        f"rivals_{data}_{seed}", Worth.MORE_SEEDS if seed else worth, seconds, partial(_work, data, seed)
    )


SECTION = Section(
    "rivals",
    [
        *(_job(data, seed, Worth.HEADLINE, seconds) for seed in SEEDS for data, seconds in REAL.items()),
        *(_job(data, 0, Worth.SUPPORT, seconds) for data, seconds in SYNTHETIC.items()),
        *(_job(data, 0, worth, seconds) for data, (worth, seconds) in BENCHMARKS.items()),
    ],
    [],
)
