"""Algorithm 1 as a LightningModule."""

import gc
import math
import time
from contextlib import ExitStack
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningModule

from nsplightning.errors import InputError, require_count
from nsplightning.events import EventSequence, Splits, as_sequences
from nsplightning.files import check_format_version, plain
from nsplightning.inference.filtering.evidence import FILTERS, evidence_terms
from nsplightning.inference.filtering.sizing import quickest_method
from nsplightning.inference.mcmc.chain import NO_USAP
from nsplightning.inference.variational.unsp import UNSP
from nsplightning.inference.variational.usap import USAP
from nsplightning.model import DNSP
from nsplightning.prediction.predict import predict_each
from nsplightning.training.batches import Batch, BatchSchedule, Whole, owner_of, splits_of
from nsplightning.training.chains import Chains, pack_chains, unpack_chains
from nsplightning.training.held_out import split_terms, thinned
from nsplightning.training.learner import Learner, one_torch_thread
from nsplightning.training.process import Bounds, LearnableDNSP, migrated
from nsplightning.training.ranks import gather, place
from nsplightning.training.selection.choice import choose
from nsplightning.training.settings import (
    Attention,
    Learning,
    ModelOptions,
    Prediction,
    Sampling,
    SpreadOption,
    Switch,
    group_of,
)
from nsplightning.training.space_scores import score_test
from nsplightning.training.start import bounds_for, given_start

FORMAT_VERSION = 4


class NSPModule(LightningModule):
    """A deep Neyman-Scott process and its two variational posteriors, trained by Monte Carlo EM.

    Args:
        hidden_layers: 1 and 2 are the paper's shapes. "auto" tries both, and also none if any part from
            `cycles` to `magnitudes` is on or "auto".
        tops: The number of top nodes. Beside any part from `cycles` to `magnitudes`, "auto" also finds
            kinds of cause, each with its own types and delays, and a number above 1 forces so many.
        background: Learn a background rate for each type. The paper has none.
        gamma: Learn a Gamma law on each sequence's top rate, instead of one rate for all. "auto" does
            so unless the sequences are windows with a history.
        learn_k: Learn the kernels' shapes. Otherwise they stay at 1, or as `init` has them.
        init: A model.json to start from. It decides the graph, and which parts there are.
        seed: Selects the batches, the samples and USAP's first weights.
        sampling: How the chains move.
        learning: How the parameters move.
        attention: USAP's network.
        prediction: How events are predicted.
        cycles: Rates that repeat by the day, week or year, or with a period that the data shows; or a list of
            periods. This and the parts below are true, false, or "auto" to let the search choose.
        trend: A rate that fades or grows with the time since the log began; or for a pattern with no
            population, one that varies smoothly across the region.
        renewal: A rate in the time since the latest event.
        excitation: Observed events trigger others.
        magnitudes: Larger events trigger more.
        productivity: Each top event has its own expected number of children. "auto" is true beside any
            of the parts above, where the spread of sizes is learned and may come out as next to none.
        whole_plane: In space and time, triggered events that would fall outside the region count against the
            model too, as in the EarthquakeNPP benchmark. "auto" follows the data set's own convention.
        level: The routine follows the log up and down, and its cycles multiply.
        spread: In space, how events scatter round their hidden causes. "student" has long tails, as Cauchy
            clusters do, and "auto" tries both.
    """

    def __init__(
        self,
        hidden_layers: int | Literal["auto"] = "auto",
        tops: int | Literal["auto"] = 1,
        background: bool = True,
        gamma: Switch = True,
        learn_k: bool = True,
        init: str | None = None,
        seed: int = 0,
        sampling: Sampling = Sampling(),
        learning: Learning = Learning(),
        attention: Attention = Attention(),
        prediction: Prediction = Prediction(),
        cycles: Switch | list[float] = False,
        trend: Switch = False,
        renewal: Switch = False,
        excitation: Switch = False,
        magnitudes: Switch = False,
        productivity: Switch = False,
        whole_plane: Switch = "auto",
        level: Switch = False,
        spread: SpreadOption = "gaussian",
    ) -> None:
        arguments = dict(locals())
        super().__init__()
        require_count("seed", seed, least=0)
        self.options = ModelOptions(**{field.name: arguments[field.name] for field in fields(ModelOptions)})
        self.seed = seed
        self.choice: dict[str, Any] = {}
        self._threads = ExitStack()
        self.init = init and str(init)
        self.sampling, self.learning = group_of(Sampling, sampling), group_of(Learning, learning)
        self.attention, self.prediction = group_of(Attention, attention), group_of(Prediction, prediction)
        self.chains = Chains(self.sampling, seed)
        self.fit_seconds, self.data_checksum, self._context_checksum = 0.0, "", ""
        self._model: tuple[list[float], DNSP] | None = None
        self._validates_by: str | None = None
        # In space, the test step scores each event, and callbacks read its table instead of filtering again.
        self.test_method, self.test_samples, self.test_seconds = "filter", self.learning.particles, 0.0
        self.test_scores: pd.DataFrame | None = None

    def require_options(self, splits: Splits) -> None:
        """Refuse what has no meaning for this data."""
        self.options.require_fit(splits)
        if not splits.spatial:
            return
        if "usap" in (self.sampling.proposal, self.prediction.method):
            key = "sampling.proposal" if self.sampling.proposal == "usap" else "prediction.method"
            raise InputError(f"{NO_USAP} Leave model.{key} out.")
        if self.prediction.method != "filter":
            raise InputError(
                "In space, the model is scored in one way only. Leave model.prediction.method out."
            )

    def _build(self, start: DNSP, bounds: Bounds, *, informed: bool = True) -> None:
        self.process = LearnableDNSP(start, bounds)
        self.process.project()
        self.unsp = UNSP(start, informed=informed)
        if not start.spatial:
            self.usap = USAP(start, **asdict(self.attention), seed=self.seed, informed=informed)
        self.unsp.share = bounds.share
        self._model = self._validates_by = None

    def setup(self, stage: str) -> None:
        """The graph depends on the data's types, so the parameters are made here, or from a checkpoint."""
        trainer = self._trainer
        if trainer and (
            trainer.strategy.root_device.type == "mps" or str(trainer.precision).endswith("16-true")
        ):
            raise InputError(
                "The model needs double precision, which MPS and the precisions 16-true and bf16-true lack. "
                "Use accelerator='cpu' and the default precision."
            )
        if getattr(trainer, "datamodule", None):
            self.require_options(splits_of(trainer))
        if stage != "fit":
            return
        self._threads.enter_context(one_torch_thread())
        if self.data_checksum:
            return
        began, splits = time.perf_counter(), splits_of(self._trainer)
        if self.init:
            start = thinned(given_start(DNSP.load(Path(self.init)), splits, self.options), splits.shares[0])
            bounds = bounds_for(splits, self.options.learn_k)
        else:
            start, bounds, self.choice = choose(splits, self.options, self.learning, self.sampling, self.seed)
            gc.collect()  # The search's caches refer to their owners, and may hold gigabytes.
        self._build(start.replace(projection=splits.projection or start.projection), bounds)
        self._context_checksum = splits.context_checksum
        self.data_checksum, self.fit_seconds = splits.checksum, time.perf_counter() - began

    def teardown(self, stage: str) -> None:
        self._threads.close()
        vars(self).pop("_learner", None)  # It holds the training data, and cannot be pickled.

    def to_model(self) -> DNSP:
        """The model that has been learned so far. It is of a whole pattern, not of its training share."""
        if not self.data_checksum:
            raise InputError("This module has not been trained. Fit it, or load it from a checkpoint.")
        values = torch.cat([value.detach().flatten() for value in self.process.parameters()]).tolist()
        if self._model is None or self._model[0] != values:  # the same object keeps its cached tables
            self._model = values, thinned(self.process.result(), 1 / self.process.bounds.share)
        return self._model[1]

    def configure_optimizers(self) -> Any:
        schedule = BatchSchedule(splits_of(self._trainer).train, self.learning, self.seed)
        posteriors = [self.unsp] if self.process.start.spatial else [self.unsp, self.usap]
        self._learner = Learner(
            self.process, posteriors, schedule, self.learning, self.chains, self.process.pace
        )
        optimizer, decay = self._learner.new_optimizer()
        return [optimizer], [{"scheduler": decay, "interval": "step"}]

    def require_data(self, splits: Splits) -> None:
        """Refuse to go on with other data than the module was trained on."""
        has_same_context = self._context_checksum in ("", splits.context_checksum)
        if splits.checksum != self.data_checksum or not has_same_context:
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
        if self._learner.is_idle:
            self.trainer.should_stop = True
            return 0 * torch.stack([value.sum() for value in self.parameters()]).sum()
        rank, ranks = place()
        step = self.trainer.fit_loop.epoch_loop.total_batch_idx
        if batch.step != step:  # An epoch was cut short, which the loader does not know.
            batch = self._learner.schedule.batch(step)
        model = thinned(self.to_model(), self.process.bounds.share)
        own, acceptance = self._learner.losses(model, batch, rank, ranks)
        # DDP averages over ranks, and needs a gradient for every parameter from each, even an idle one.
        names = ("model", *(one.method for one in self._learner.posteriors))
        losses = dict.fromkeys(names, self.process.log_top_rate.new_zeros(())) | own
        logged = {f"train/{name}_loss": loss.detach() for name, loss in losses.items()}
        logged |= {f"mcmc/{move}_acceptance": torch.tensor(r) for move, r in acceptance.items()}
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

    def _validation_method(self) -> str:
        """Chosen by the model that training began with, so that all epochs, resumed or not, have the same."""
        if self._validates_by is None:
            learning, val = self.learning, splits_of(self._trainer).val
            self._validates_by = quickest_method(
                self.process.start, val, learning.particles, self.seed, learning.adf_tolerance
            )
        return self._validates_by

    def _evidence(self, batch: Batch, split: str) -> float:
        """Whole windows, per event. The seed stays the same, so that epochs compare with less noise."""
        own, model = batch.share(*place()), self.to_model()
        if all(sequence.timed for sequence in batch.sequences):
            method = self._validation_method() if split == "val" else "filter"
            runs = evidence_terms(model, own.sequences, self.learning.particles, self.seed, method)
            found = [terms for terms, _ in runs]
        else:
            found = split_terms(model, splits_of(self._trainer), split, self.seed, own.keys)
        total = sum(gather(sum(float(terms.sum()) for terms in found)))
        return total / max(batch.events, 1)

    def _log_evidence(self, batch: Batch, split: str) -> None:
        value = torch.tensor(self._evidence(batch, split), dtype=torch.float64)
        self.log(f"{split}/log_evidence", value, prog_bar=True, batch_size=1, sync_dist=True)

    def _score_of_search(self) -> float:
        """On validation data, before any step. A start that no search has tuned has nothing to defend."""
        val = splits_of(self._trainer).val
        if not (self.process.bounds.searched and self.process.pace and val):
            return -math.inf
        return self._evidence(Whole(val).batch, "val")

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._log_evidence(batch, "val")

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        if not self.to_model().spatial:
            return self._log_evidence(batch, "test")
        began = time.perf_counter()
        self.test_scores = score_test(
            self.to_model(), splits_of(self._trainer), self.test_samples, self.seed, self.test_method
        )
        self.test_seconds = time.perf_counter() - began
        value = torch.tensor(self.test_scores["log_likelihood"].mean(), dtype=torch.float64)
        self.log("test/log_evidence", value, prog_bar=True, batch_size=1, sync_dist=True)

    def predict_step(self, batch: Batch, batch_idx: int) -> pd.DataFrame:
        if self.to_model().spatial:
            return score_test(
                self.to_model(), splits_of(self._trainer), self.prediction.num_samples, self.seed
            )
        return self.predict_each(batch.sequences, self.prediction.method, self.prediction.num_samples)

    @property
    def within_window(self) -> bool:
        """Whether predictions use the window's end: only if the trainer's data fixed it in advance."""
        return (
            self.prediction.within_window and self._trainer is not None and splits_of(self._trainer).fixed_end
        )

    def predict_each(self, sequences: list[EventSequence], method: str, num_samples: int) -> pd.DataFrame:
        """`nsplightning.predict_each` with this module's model and options. Ranks share the work."""
        (rank, ranks), sequences = place(), as_sequences(sequences)
        filled = np.cumsum([len(sequence) for sequence in sequences])
        owners = np.maximum(filled - 1, 0) * ranks // filled.max(initial=1)  # in runs, which keeps the order
        posterior = getattr(self, self.sampling.proposal if method == "mcmc" else method, None)
        own = predict_each(
            self.to_model(),
            [sequence for sequence, owner in zip(sequences, owners, strict=True) if owner == rank],
            method,
            num_samples,
            self.seed,
            variational=posterior,
            within_window=self.within_window,
            quantiles=(),
            procedure="exact" if method in FILTERS else self.prediction.procedure,
            schedule=self.sampling.schedule,
        )
        parts = [part for part in gather(own) if len(part)]
        return pd.concat(parts, ignore_index=True) if parts else own

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        groups = {
            name: asdict(getattr(self, name)) for name in ("sampling", "learning", "attention", "prediction")
        }
        checkpoint["hyper_parameters"] = plain(
            asdict(self.options) | groups | {"init": self.init, "seed": self.seed}
        )
        checkpoint["nsplightning"] = {
            "format_version": FORMAT_VERSION,
            "start": self.process.start.to_dict(),
            "bounds": asdict(self.process.bounds),
            "choice": plain(self.choice),
            "context_checksum": self._context_checksum,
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
        # Up to format 3, the posteriors were the paper's for every model.
        self._build(*migrated(stored), informed="unsp.has_lone_causes" in checkpoint["state_dict"])
        self.data_checksum, self.fit_seconds = stored["data_checksum"], stored["fit_seconds"]
        self._context_checksum = stored.get("context_checksum", "")
        self.chains.samples, self.choice = unpack_chains(stored["chains"]), stored.get("choice", {})
