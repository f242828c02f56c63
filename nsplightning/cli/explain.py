"""Find a file's episodes and hidden events, and assign each event to a cluster or the background."""

import re
import sys
import warnings
from pathlib import Path

from nsplightning.analyses.run import CHAINS, Run
from nsplightning.analyses.sections import compute_findings, finding_files
from nsplightning.cli.options import events_parser, read_for, repeat_failed_checks, require_new
from nsplightning.datamodules.readers.geojson import write_geojson
from nsplightning.datamodules.trained import TrainedModel
from nsplightning.errors import FitWarning, require_choice, require_count
from nsplightning.evaluation.diagnostics import check_mixing
from nsplightning.evaluation.explanation import SAMPLES, THIN, Effort
from nsplightning.events import EventSequence
from nsplightning.events.gaps import recorded_parts
from nsplightning.inference.declustering.clusters import BACKGROUND
from nsplightning.reporting.clusters import plot_clusters
from nsplightning.reporting.timeline import plot_timeline

FILES = ("assignments.csv", "hidden_events.csv", "clusters.png")
GEOJSON = {"events.geojson": "assignments.csv", "clusters.geojson": "clusters.csv"}


def main(argv: list[str]) -> None:
    parser = events_parser("explain", __doc__, samples=SAMPLES)
    parser.set_defaults(num_samples=None)
    parser.add_argument(
        "--thin", type=int, help=f"MCMC sweeps between samples; default: {THIN}. Long logs get fewer of both"
    )
    parser.add_argument("--plot", metavar="SEQUENCE", help="the sequence to draw; default: the longest")
    parser.add_argument(
        "--output", default="explained", help="the folder for the results; default: explained"
    )
    arguments = parser.parse_args(argv)
    asked = {key: value for key in ("num_samples", "thin") if (value := getattr(arguments, key)) is not None}
    require_count("--num_samples", asked.get("num_samples", SAMPLES), least=4 * CHAINS)
    folder = Path(arguments.output)
    for name in (*FILES, *GEOJSON, *finding_files()):
        require_new(folder / name, arguments.events)
    trained = TrainedModel.load(arguments.model)
    log, model = read_for(trained, arguments)
    model = trained.on_clock(trained.refitted, log) if trained.refitted else model
    repeat_failed_checks(trained)
    sequences = [
        sequence for sequence in recorded_parts(log.sequences, trained.gaps_of(log)) if len(sequence)
    ]
    drawn = _to_draw(sequences, arguments.plot)
    effort = Effort.usual(0)._replace(**asked) if asked else Effort.usual(len(log.rows))
    if not asked and effort != Effort.usual(0):
        print(
            f"This log is long, so it gets {effort.num_samples} samples with --thin={effort.thin}. "
            f"For surer probabilities, pass --thin={THIN}.",
            file=sys.stderr,
        )
    record = log.record | {"silences": trained.gaps_of(log)}
    run = Run(
        model, sequences, sequences, drawn, log.clock, log.projection, arguments.seed, effort, record=record
    )
    result, causes = compute_findings(run), run.causes
    check_mixing(causes.opening)
    recorded = causes.events.assign(time=log.rows.get("recorded_time"), **log.rows[["file", "row"]])
    result.tables["assignments.csv"] = run.as_in_file(recorded)
    result.tables["hidden_events.csv"] = run.as_in_file(causes.hidden)
    if not model.spatial:
        result.figures["clusters.png"] = plot_clusters(model, causes.drawn, run.to_axis, run.backdrop)
    elif model.timed:
        tables = causes.drawn.events, causes.drawn.clusters
        result.figures["clusters.png"] = plot_timeline(
            [drawn], *tables, run.to_axis, model.time_unit, run.backdrop
        )
    result.write_files(folder)
    written = [*result.tables, *result.figures]
    if model.spatial:
        for name, table in GEOJSON.items():
            write_geojson(result.tables[table], folder / name)
            written.append(name)
    print(*result.lines, _counts_text(run), f"Wrote {', '.join(sorted(written))} in {folder}", sep="\n")
    for warning in result.warnings:
        warnings.warn(warning, FitWarning, stacklevel=1)


def _counts_text(run: Run) -> str:
    labels, clusters = run.causes.events["cluster"], run.causes.clusters
    clustered = int((labels != BACKGROUND).sum())
    text = f"{clustered:,} events in {len(clusters):,} clusters, and {len(labels) - clustered:,} background."
    if doubtful := clustered - int(clusters["likely_events"].sum()):
        text += f"\nThe cluster is doubtful for {doubtful:,} of them: see cluster_probability."
    return text


def _to_draw(sequences: list[EventSequence], name: str | None) -> EventSequence:
    """The named sequence, or else the longest. "NAME (piece 2)" stands for all of NAME."""
    names = [sequence.name for sequence in sequences]
    name = name or max(sequences, key=len).name
    name = name if name in names else re.sub(r" \(piece \d+\)$", "", name)
    require_choice("sequence", name, names)
    return max((sequence for sequence in sequences if sequence.name == name), key=len)
