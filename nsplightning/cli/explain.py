"""Find the hidden events behind a file's events, and assign each event to a cluster or the background."""

import re
import sys
from functools import partial
from pathlib import Path

from nsplightning.cli.explain_places import FILES_IN_SPACE, explain_places
from nsplightning.cli.options import events_parser, read_for, repeat_failed_checks, require_new
from nsplightning.datamodules.readers import write_csv
from nsplightning.datamodules.readers.clock import axis_of, in_clock
from nsplightning.datamodules.trained import TrainedModel
from nsplightning.errors import require_choice, require_count
from nsplightning.evaluation.diagnostics import check_mixing
from nsplightning.evaluation.explanation import (
    CLUSTER_TIMES,
    SAMPLES,
    THIN,
    Effort,
    cause_chances,
    explain,
    ranked,
    table_of,
)
from nsplightning.events import EventSequence
from nsplightning.inference.mcmc.posterior import Posterior, sample_posterior
from nsplightning.numerics.progress import progress_bar
from nsplightning.reporting.clusters import plot_clusters
from nsplightning.reporting.findings import clusters_text, counts_text, largest_clusters, shares_sentence
from nsplightning.reporting.style import save_figure

CHAINS = 2
FILES = ("assignments.csv", "clusters.csv", "hidden_events.csv", "clusters.png")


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
    for name in FILES + FILES_IN_SPACE:
        require_new(folder / name, arguments.events)
    trained = TrainedModel.load(arguments.model)
    log, model = read_for(trained, arguments)
    model = trained.on_clock(trained.refitted, log) if trained.refitted else model
    repeat_failed_checks(trained)
    sequences, to_axis = [sequence for sequence in log.sequences if len(sequence)], axis_of(log.clock)
    drawn = _to_draw(sequences, arguments.plot)
    effort = Effort.usual(0)._replace(**asked) if asked else Effort.usual(len(log.rows))
    if not asked and effort != Effort.usual(0):
        print(
            f"This log is long, so it gets {effort.num_samples} samples with --thin={effort.thin}. "
            f"For surer probabilities, pass --thin={THIN}.",
            file=sys.stderr,
        )

    def sample(whole: EventSequence, piece: EventSequence) -> Posterior:
        posterior = sample_posterior(model, piece, seed=arguments.seed, chains=CHAINS, **effort._asdict())
        if whole is sequences[drawn] and piece.start == whole.start:
            check_mixing(posterior)
        return posterior

    if model.spatial:
        return explain_places(model, log, sequences[drawn], sample, arguments.seed, folder)
    shown = progress_bar("Explaining" if len(sequences) > 1 else None, over=sequences)
    found = ranked([explain(whole, partial(sample, whole), arguments.seed) for whole in shown])
    events, clusters = table_of(found, "events"), table_of(found, "clusters")
    events = events.assign(time=log.rows["recorded_time"], file=log.rows["file"], row=log.rows["row"])
    write_csv(in_clock(events, log.clock, "time"), folder / "assignments.csv")
    write_csv(in_clock(clusters, log.clock, *CLUSTER_TIMES), folder / "clusters.csv")
    write_csv(in_clock(table_of(found, "hidden"), log.clock, "time"), folder / "hidden_events.csv")
    save_figure(plot_clusters(model, found[drawn], to_axis), folder / "clusters.png")
    print(counts_text(events, clusters))
    print(shares_sentence(dict(cause_chances(events).mean())))
    print(clusters_text(largest_clusters(clusters, events, to_axis, model.time_unit)))
    print(f"Wrote {', '.join(FILES)} in {folder}")


def _to_draw(sequences: list[EventSequence], name: str | None) -> int:
    """The named sequence, or else the longest. "NAME (piece 2)" stands for all of NAME."""
    names = [sequence.name for sequence in sequences]
    name = name or max(sequences, key=len).name
    name = name if name in names else re.sub(r" \(piece \d+\)$", "", name)
    require_choice("sequence", name, names)
    return names.index(name)
