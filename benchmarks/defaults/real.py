"""Held-out likelihoods on whole data sets, and the incidents of a help desk."""

from pathlib import Path

import pandas as pd

from benchmarks.defaults.runs import Rows, count_text, parts_of, trained
from benchmarks.measure import DOCS, command
from nsplightning import DNSP, Splits
from nsplightning.baselines import fit_baseline
from nsplightning.datamodules import EarthquakeDataModule, HomicideDataModule, RetweetDataModule
from nsplightning.diagnostics import paired_interval

RIDGECREST = DOCS.parent / "examples" / "ridgecrest.csv"
TICKETS = Path("tickets/tickets.csv")
BLIND = ("--data.history=false", "--model.magnitudes=false")
RUNS = {
    "Tickets": ("custom", TICKETS),
    "Ridgecrest": ("custom", RIDGECREST),
    "Earthquakes": ("earthquake_auto", "earthquake"),
    "Earthquakes, no history or magnitudes": ("earthquake_auto", "earthquake", *BLIND),
    "Homicides": ("homicide_auto", "homicide"),
    "Retweets": ("retweet_auto", "retweet"),
    "Taxi": ("custom", "formats/taxi"),
    "Stack Overflow": ("custom", "formats/stackoverflow"),
    "A month of ComCat": ("custom", "formats/comcat_month.csv"),
    "ComCat_25, times only": ("custom", "earthquakenpp/ComCat_25.csv"),
    "WHITE_06, times only": ("custom", "earthquakenpp/WHITE_06.csv"),
}
WITH_NHP = {"earthquake": EarthquakeDataModule, "homicide": HomicideDataModule, "retweet": RetweetDataModule}


def _folder(root: Path, name: str) -> Path:
    return root / name.lower().replace(",", "").replace(" ", "_")


def _run(name: str, data: Path, root: Path) -> dict:
    config, path, *options = RUNS[name]
    return trained(_folder(root, name), f"--config={config}", f"--data.path={data / path}", *options)  # type: ignore[operator]


def _interval(estimate: float, low: float, high: float) -> str:
    return f"{estimate:+.3f} [{low:+.3f}, {high:+.3f}]"


def likelihoods(data: Path, root: Path) -> Rows:
    rows = []
    for name, (_, path, *_) in RUNS.items():
        metrics, folder, over_nhp = _run(name, data, root), _folder(root, name), "-"
        if path in WITH_NHP:
            splits: Splits = WITH_NHP[path](str(data / path)).splits
            theirs = fit_baseline("nhp", splits).predict_each(splits.test, splits.fixed_end)
            over_nhp = _interval(
                *paired_interval(pd.read_parquet(folder / "predictions" / "filter.parquet"), theirs)
            )
        rows.append(
            {
                "Data": name,
                "Parts chosen": parts_of(DNSP.load(folder / "model.json")),
                "Model": f"{metrics['methods']['filter']['log_likelihood']:.3f}",
                "Poisson": f"{metrics['methods']['poisson']['log_likelihood']:.3f}",
                "Less Hawkes": _interval(**metrics["filter_minus"]["hawkes"]["log_likelihood"]),
                "Less NHP": over_nhp,
            }
        )
    return rows


def costs(data: Path, root: Path) -> Rows:
    runs = {name: _run(name, data, root) for name in ("Tickets", "Earthquakes")}
    return [
        {"Data": name, "Minutes": f"{run['seconds'] / 60:.1f}", "Peak GB": f"{run['gigabytes']:.1f}"}
        for name, run in runs.items()
    ]


def tickets(data: Path, root: Path) -> Rows:
    _run("Tickets", data, root)
    folder, file = _folder(root, "Tickets"), data / TICKETS
    command("explain", folder, file, "--output", folder / "explained")
    events, clusters = (
        pd.read_csv(folder / "explained" / f"{name}.csv") for name in ("assignments", "clusters")
    )
    events = events.merge(pd.read_csv(file.with_name("incidents.csv")), on="row", how="left")
    found = []
    for incident, own in events.groupby("incident"):
        cluster = own["cluster"].mode()[0]
        truth, ours = events["incident"] == incident, events["cluster"] == cluster
        found.append(
            (
                cluster,
                (truth & ours).sum() / (truth | ours).sum(),
                clusters.set_index("cluster")["probability"].get(cluster, 0),
            )
        )
    ranks, overlaps, chances = zip(*found, strict=True)
    results = {
        "Clusters found": (f"{len(clusters)}", f"{len(found)} incidents"),
        "Ranks of the incidents' clusters, from 1": (", ".join(str(rank + 1) for rank in sorted(ranks)), ""),
        "Their overlap (Jaccard)": (f"{min(overlaps):.2f} to {max(overlaps):.2f}", "1"),
        "Their least probability": (f"{min(chances):.2f}", "1"),
        "Ordinary tickets in a cluster": (
            f"{(events['cluster'][events['incident'].isna()] >= 0).mean():.1%}",
            "0",
        ),
    }
    for label, at, horizon, truth in (
        ("48 hours from Friday 18:00", "2025-12-26T18:00", "48h", "1.4"),
        ("8 hours from Monday 08:30", "2025-12-29T08:30", "8h", "22.5"),
    ):
        command(
            "forecast", folder, file, "--at", at, "--horizon", horizon, "--output", folder / "forecast.csv"
        )
        last = pd.read_csv(folder / "forecast.csv").iloc[-1]
        results[label] = (
            count_text(last, 1),
            f"{truth}, without incidents",
        )
    return [{"Result": label, "Model": ours, "Truth": truth} for label, (ours, truth) in results.items()]
