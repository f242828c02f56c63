"""Find the hidden events behind a file's events, and assign each event to a cluster or the background."""

from pathlib import Path

import pandas as pd

from nsplightning.cli.options import events_parser, read_for, require_new
from nsplightning.datamodules.readers import write_csv
from nsplightning.datamodules.readers.clock import axis_of, in_clock
from nsplightning.datamodules.trained import TrainedModel
from nsplightning.errors import require_choice, require_count
from nsplightning.evaluation.diagnostics import check_mixing
from nsplightning.events import cut_to_length
from nsplightning.inference.clusters import BACKGROUND, decluster
from nsplightning.inference.posterior import sample_posterior
from nsplightning.numerics.progress import progress_bar
from nsplightning.reporting.clusters import plot_clusters
from nsplightning.reporting.style import save_figure

CHAINS = 2
LONGEST = 2000  # A sweep's cost grows faster than the length, where kernels reach far.
FILES = ("assignments.csv", "clusters.csv", "hidden_events.csv", "clusters.png")


def main(argv: list[str]) -> None:
    parser = events_parser("explain", __doc__, samples=400)
    parser.add_argument("--thin", type=int, default=8, help="MCMC sweeps between samples; default: 8")
    parser.add_argument("--plot", metavar="SEQUENCE", help="the sequence to draw; default: the longest")
    parser.add_argument(
        "--output", default="explained", help="the folder for the results; default: explained"
    )
    arguments = parser.parse_args(argv)
    require_count("--num_samples", arguments.num_samples, least=4 * CHAINS)
    folder = Path(arguments.output)
    for name in FILES:
        require_new(folder / name, arguments.events)
    log, model = read_for(TrainedModel.load(arguments.model), arguments)
    pieces = cut_to_length([sequence for sequence in log.sequences if len(sequence)], LONGEST)
    drawn = arguments.plot or max(pieces, key=len).name
    require_choice("sequence", drawn, [piece.name for piece in pieces])

    assigned, described, hidden, found = [], [], [], 0
    with progress_bar("Explaining", len(pieces)) as bar:
        for piece in pieces:
            posterior = sample_posterior(
                model, piece, arguments.num_samples, arguments.seed, chains=CHAINS, thin=arguments.thin
            )
            clusters = decluster(posterior, arguments.seed)
            if piece.name == drawn:
                check_mixing(posterior)
                save_figure(plot_clusters(posterior, clusters, axis_of(log.clock)), folder / "clusters.png")
            label = clusters.events["cluster"]
            assigned.append(clusters.events.assign(cluster=label.where(label == BACKGROUND, label + found)))
            described.append(clusters.clusters.assign(cluster=clusters.clusters["cluster"] + found))
            described[-1].insert(0, "sequence", piece.name)
            found += len(clusters.clusters)
            for node in model.hidden:
                hidden.append(
                    pd.DataFrame({"sequence": piece.name, "node": node, "time": posterior.times(node)[-1]})
                )
            bar.update()

    events = pd.concat(assigned, ignore_index=True).assign(time=log.rows["recorded_time"])
    events = pd.concat([log.rows[["sequence"]], events, log.rows[["file", "row"]]], axis=1)
    write_csv(in_clock(events, log.clock, "time"), folder / "assignments.csv")
    write_csv(
        in_clock(pd.concat(described), log.clock, "time", "time_low", "time_high"), folder / "clusters.csv"
    )
    write_csv(in_clock(pd.concat(hidden), log.clock, "time"), folder / "hidden_events.csv")
    background = int((events["cluster"] == BACKGROUND).sum())
    print(f"{len(events) - background:,} events in {found:,} clusters, and {background:,} background.")
    print(f"Wrote {', '.join(FILES)} in {folder}")
