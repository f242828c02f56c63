"""Algorithm 1 as a LightningModule."""

import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningModule

from nsplightning.errors import InputError, require_count
from nsplightning.events import EventSequence, Splits
from nsplightning.files import check_format_version
from nsplightning.inference.filtering.evidence import evidence_terms
from nsplightning.inference.posterior import acceptance_rates
from nsplightning.inference.variational.unsp import UNSP
from nsplightning.inference.variational.usap import USAP
from nsplightning.model import DNSP
from nsplightning.prediction.predict import predict_each
from nsplightning.training.batches import Batch, owner_of, splits_of
from nsplightning.training.chains import Chains, pack_chains, unpack_chains
from nsplightning.training.objective import BETAS, lessons_of, mean_loss, parameter_groups, posterior_loss
from nsplightning.training.process import Bounds, LearnableDNSP
from nsplightning.training.ranks import gather, place
from nsplightning.training.settings import Attention, Learning, Prediction, Sampling
from nsplightning.training.start import Shape, bounds_for, layered_start
from nsplightning.training.trials import best_start

FORMAT_VERSION = 1
Group = TypeVar("Group")


class NSPModule(LightningModule):
    """A deep Neyman-Scott process and its two variational posteriors, trained by Monte Carlo EM.

    Args:
        hidden_layers: 1 and 2 are the paper's shapes. "auto" tries both, and chooses on validation data.
        tops: The number of top nodes. Each further one starts with rarer and larger clusters.
        background: Learn a background rate for each type. The paper has none.
        gamma: Learn a Gamma law on each sequence's top rate, instead of one rate for all.
        learn_k: Learn the kernels' Weibull shapes. Otherwise they stay at 1, or as `init` has them.
        init: A model.json to start from. It decides the graph, the background and the Gamma law.
        seed: Selects the batches, the samples and USAP's first weights.
        sampling: How the chains move.
        learning: How the parameters move.
        attention: USAP's network.
        prediction: How events are predicted.
    """

    def __init__(
        self,
        hidden_layers: int | Literal["auto"] = "auto",
        tops: int = 1,
        background: bool = True,
        gamma: bool = True,
        learn_k: bool = True,
        init: str | None = None,
        seed: int = 0,
        sampling: Sampling = Sampling(),
        learning: Learning = Learning(),
        attention: Attention = Attention(),
        prediction: Prediction = Prediction(),
    ) -> None:
        super().__init__()
        self.depths = [1, 2] if hidden_layers == "auto" else [hidden_layers]
        require_count("hidden_layers", self.depths[0])
        require_count("tops", tops)
        require_count("seed", seed, least=0)
        self.shape, self.seed = Shape(self.depths[0], tops, background, gamma, learn_k), seed
        self.init = init and str(init)
        self.sampling, self.learning = _group(Sampling, sampling), _group(Learning, learning)
        self.attention, self.prediction = _group(Attention, attention), _group(Prediction, prediction)
        self.chains = Chains(self.sampling, seed)
        self.fit_seconds, self.data_checksum = 0.0, ""
        self._model: tuple[list[float], DNSP] | None = None

    def _build(self, start: DNSP, bounds: Bounds) -> None:
        self.process = LearnableDNSP(start, bounds)
        self.process.project()
        self.unsp, self.usap = UNSP(start), USAP(start, **asdict(self.attention), seed=self.seed)
        self._model = None

    def setup(self, stage: str) -> None:
        """The graph depends on the data's types, so the parameters are made here, or from a checkpoint."""
        self._torch_threads = torch.get_num_threads()
        if stage != "fit":
            return
        # The tensors are small. More threads would only spin against the samplers', and reorder sums.
        torch.set_num_threads(1)
        if self.data_checksum:
            return
        began, splits = time.perf_counter(), splits_of(self._trainer)
        bounds = bounds_for(splits, self.shape.learn_k)
        if self.init:
            starts = [DNSP.load(Path(self.init))]
        else:
            starts = [layered_start(splits, replace(self.shape, hidden_layers=n)) for n in self.depths]
        if len(starts) > 1:
            starts = [best_start(starts, bounds, splits, self.learning, self.sampling, self.seed)]
        self._build(starts[0], bounds)
        self.data_checksum, self.fit_seconds = splits.checksum, time.perf_counter() - began

    def teardown(self, stage: str) -> None:
        torch.set_num_threads(self._torch_threads)

    def to_model(self) -> DNSP:
        """The model that has been learned so far."""
        if not self.data_checksum:
            raise InputError("This module has not been trained. Fit it, or load it from a checkpoint.")
        values = torch.cat([value.detach().flatten() for value in self.process.parameters()]).tolist()
        if self._model is None or self._model[0] != values:  # the same object keeps its cached tables
            self._model = values, self.process.model()
        return self._model[1]

    def configure_optimizers(self) -> Any:
        groups = [{"params": list(self.process.parameters()), "lr": self.learning.rate}]
        groups += parameter_groups(self.unsp, self.learning) + parameter_groups(self.usap, self.learning)
        optimizer = torch.optim.Adam(groups, betas=BETAS, foreach=True)
        decay = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self.learning.decay(step))
        return [optimizer], [{"scheduler": decay, "interval": "step"}]

    def require_data(self, splits: Splits) -> None:
        """Refuse to go on with other data than the module was trained on."""
        if splits.checksum != self.data_checksum:
            raise InputError(
                "The checkpoint was trained on other data. Pass the same data and options. For new data, use "
                "`nsp score`, or start a new run from this model with --model.init=model.json."
            )

    def on_train_start(self) -> None:
        self.require_data(splits_of(self._trainer))
        rank, ranks = place()
        self.chains.samples = {k: s for k, s in self.chains.samples.items() if owner_of(k, ranks) == rank}
        self._clock = time.perf_counter()

    def training_step(self, batch: Batch, batch_idx: int) -> torch.Tensor:
        (rank, ranks), model = place(), self.to_model()
        own, upward = batch.share(rank, ranks), getattr(self, self.sampling.proposal).upward(model)
        samples, tally = self.chains.advance(model, upward, own)
        lessons = lessons_of(self.chains, model, upward, batch, self.learning, rank, ranks)
        # DDP averages over ranks, and needs a gradient for every parameter from each, even an idle one.
        losses = dict.fromkeys(("model", "unsp", "usap"), self.process.log_top_rate.new_zeros(()))
        if samples:
            losses["model"] = mean_loss(
                self.process.log_joint(samples), own.sequences, batch.events / ranks, "the model"
            )
        for posterior in (self.unsp, self.usap) if lessons.samples else ():
            losses[posterior.method] = posterior_loss(posterior, lessons)
        logged = {f"train/{name}_loss": loss.detach() for name, loss in losses.items()}
        logged |= {f"mcmc/{move}_acceptance": torch.tensor(r) for move, r in acceptance_rates(tally).items()}
        self.log_dict(logged, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        unused = [0 * value.sum() for value in self.parameters() if ranks > 1 and value.requires_grad]
        return torch.stack([*losses.values(), *unused]).sum()

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        gradients = [value.grad for value in self.parameters() if value.grad is not None]
        if not torch.nn.utils.get_total_norm(gradients).isfinite():
            raise InputError(
                f"A gradient is not finite at step {self.global_step}, so training stopped. The last "
                "checkpoint is untouched. Start a run with a lower --model.learning.rate and network_rate."
            )

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.process.project()
        now = time.perf_counter()
        self.fit_seconds, self._clock = self.fit_seconds + now - self._clock, now

    def _log_evidence(self, batch: Batch, split: str) -> None:
        """Whole windows, per event. The seed stays the same, so that epochs compare with less noise."""
        own = batch.share(*place())
        runs = evidence_terms(self.to_model(), own.sequences, self.learning.particles, self.seed)
        total = sum(gather(sum(float(terms.sum()) for terms, _ in runs)))
        value = torch.tensor(total / max(batch.events, 1), dtype=torch.float64)
        self.log(f"{split}/log_evidence", value, prog_bar=True, batch_size=1, sync_dist=True)

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._log_evidence(batch, "val")

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self._log_evidence(batch, "test")

    def predict_step(self, batch: Batch, batch_idx: int) -> pd.DataFrame:
        return self.predict_each(batch.sequences, self.prediction.method, self.prediction.num_samples)

    @property
    def within_window(self) -> bool:
        """Whether predictions use the window's end: only if the trainer's data fixed it in advance."""
        return (
            self.prediction.within_window and self._trainer is not None and splits_of(self._trainer).fixed_end
        )

    def predict_each(self, sequences: list[EventSequence], method: str, num_samples: int) -> pd.DataFrame:
        """`nsplightning.predict_each` with this module's model and options. Ranks share the work."""
        rank, ranks = place()
        filled = np.cumsum([len(sequence) for sequence in sequences])
        owners = np.maximum(filled - 1, 0) * ranks // filled.max(initial=1)  # in runs, which keeps the order
        posteriors = {"unsp": self.unsp, "usap": self.usap, "mcmc": getattr(self, self.sampling.proposal)}
        own = predict_each(
            self.to_model(),
            [sequence for sequence, owner in zip(sequences, owners, strict=True) if owner == rank],
            method,
            num_samples,
            self.seed,
            variational=posteriors.get(method),
            within_window=self.within_window,
            quantiles=(),
            procedure="exact" if method == "filter" else self.prediction.procedure,
            schedule=self.sampling.schedule,
        )
        parts = [part for part in gather(own) if len(part)]
        return pd.concat(parts, ignore_index=True) if parts else own

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        groups = {
            name: asdict(getattr(self, name)) for name in ("sampling", "learning", "attention", "prediction")
        }
        checkpoint["hyper_parameters"] = asdict(self.shape) | groups | {"init": self.init, "seed": self.seed}
        checkpoint["hyper_parameters"]["hidden_layers"] = "auto" if len(self.depths) > 1 else self.depths[0]
        checkpoint["nsplightning"] = {
            "format_version": FORMAT_VERSION,
            "start": self.process.start.to_dict(),
            "bounds": asdict(self.process.bounds),
            "data_checksum": self.data_checksum,
            "fit_seconds": self.fit_seconds,
            "chains": pack_chains({k: s for part in gather(self.chains.samples) for k, s in part.items()}),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint.get("nsplightning")
        if stored is None:
            raise InputError("This checkpoint is not NSPModule's. Pass one from a run's checkpoints folder.")
        check_format_version(stored.get("format_version"), FORMAT_VERSION, "The checkpoint")
        self.attention = Attention(**checkpoint["hyper_parameters"]["attention"])
        self._build(DNSP.from_dict(stored["start"]), Bounds(**stored["bounds"]))
        self.data_checksum, self.fit_seconds = stored["data_checksum"], stored["fit_seconds"]
        self.chains.samples = unpack_chains(stored["chains"])


def _group(kind: type[Group], value: Any) -> Group:
    """Checkpoints hold option groups as plain dicts, so that they load with weights_only=True."""
    return kind(**value) if isinstance(value, Mapping) else value
