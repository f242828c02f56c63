"""What a run writes down about its data, its training and its predictions."""

from pathlib import Path
from typing import Any

import pandas as pd
from lightning.pytorch import Callback, LightningModule, Trainer

from nsplightning.datamodules.readers import write_csv
from nsplightning.datamodules.readers.clock import in_clock, recorded_clock
from nsplightning.datamodules.readers.summary import reading_lines
from nsplightning.datamodules.trained import DATA_FORMAT_VERSION
from nsplightning.events import Splits
from nsplightning.files import write_json
from nsplightning.model import DNSP, GammaRate
from nsplightning.training.batches import splits_of

MOST_PARAMETERS = 60  # More would bury a dashboard; model.json has them all.


class Records(Callback):
    """Writes data.json, training.csv and predictions.csv, and logs the model's parameters."""

    def __init__(self) -> None:
        self.history: list[dict[str, float]] = []

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and not self.history:
            splits = splits_of(trainer)
            content = {"format_version": DATA_FORMAT_VERSION, **splits.describe()}
            write_json(Path(trainer.default_root_dir) / "data.json", content)
            pl_module.print(summary_of(splits))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module: Any = pl_module
        parameters = parameters_of(module.to_model())
        for logger in trainer.loggers:
            logger.log_metrics(dict(list(parameters.items())[:MOST_PARAMETERS]), trainer.global_step - 1)
        row = {"epoch": trainer.current_epoch, "step": trainer.global_step, "seconds": module.fit_seconds}
        self.history.append(
            row | {key: float(value) for key, value in trainer.callback_metrics.items()} | parameters
        )
        if trainer.is_global_zero:
            write_csv(pd.DataFrame(self.history), Path(trainer.default_root_dir) / "training.csv")

    def on_predict_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *args: Any, **kwargs: Any
    ) -> None:
        if trainer.is_global_zero:
            path = Path(trainer.default_root_dir) / "predictions.csv"
            clock = recorded_clock(splits_of(trainer).record)
            write_csv(in_clock(outputs, clock, "time", "predicted_time"), path)
            print(f"Wrote {len(outputs):,} predictions to {path}")


def parameters_of(model: DNSP) -> dict[str, float]:
    values = {f"rates/{node}": model.mean_rates()[node] for node in model.top_rate}
    values |= {
        f"rates/{n} shape": law.shape for n, law in model.top_rate.items() if isinstance(law, GammaRate)
    }
    for edge in model.edges:
        values |= {
            f"kernels/{edge.parent} to {edge.child} {key}": getattr(edge, key) for key in ("p", "k", "scale")
        }
    return values | {f"rates/background {kind}": rate for kind, rate in model.background.items()}


def summary_of(splits: Splits) -> str:
    facts = splits.describe()
    parts = [f"{name} {count:,} in {facts['sequences'][name]:,}" for name, count in facts["events"].items()]
    lines = reading_lines(splits.record)
    lines.append(f"Events in sequences: {', '.join(parts)}. Types: {len(splits.types)}.")
    if "coverage" in facts:
        lines.append(f"Coverage: {'; '.join(' to '.join(span) for span in facts['coverage'])}.")
    return "\n".join(lines)
