"""Training finds the model that made the data."""

import pickle

import lightning
import numpy as np
import pytest

from nsplightning import DNSP, Edge, InputError, NSPModule, log_evidence
from nsplightning.datamodules import SyntheticDataModule
from nsplightning.training.settings import Learning


def fit(data, epochs, **options):
    module = NSPModule(background=False, gamma=False, learn_k=False, **options)
    lightning.Trainer(max_epochs=epochs, accelerator="cpu", barebones=True).fit(module, datamodule=data)
    return module


def test_a_wrong_start_recovers_the_kernels(tmp_path):
    DNSP("ab", {"top": 0.5}, [Edge("top", "a", 1, 1, 1.0), Edge("top", "b", 5, 1, 0.1)]).save(
        tmp_path / "m.json"
    )
    data = SyntheticDataModule("synthetic_1hidden")
    learning = Learning(batch_events=1500, posterior_events=20, prefixes=0, decay_steps=100)
    model = fit(data, 5, init=tmp_path / "m.json", learning=learning).to_model()
    for found, true in zip(model.edges, data.true_model.edges, strict=True):
        assert (found.p, found.k, found.scale) == pytest.approx((true.p, 1, true.scale), rel=0.1)
    test = data.splits.test
    assert log_evidence(model, test) - log_evidence(data.true_model, test) > -0.01 * sum(map(len, test))


@pytest.mark.parametrize(("name", "hidden_nodes"), [("synthetic_1hidden", 1), ("synthetic_2hidden", 3)])
def test_validation_finds_the_number_of_layers(name, hidden_nodes):
    learning = Learning(batch_events=600, epoch_steps=1, trial_steps=100, particles=64)
    module = fit(SyntheticDataModule(name, train_size=200), 1, learning=learning)
    assert len(module.to_model().hidden) == hidden_nodes


def test_an_untrained_module_says_so():
    with pytest.raises(InputError, match="not been trained"):
        NSPModule().to_model()


def test_a_module_with_numpy_options_is_saved_and_copied(tmp_path):
    one, trainer = np.int64(1), lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True)
    module = NSPModule(one, seed=one, learning=Learning(epoch_steps=one))
    trainer.fit(module, datamodule=SyntheticDataModule(train_size=5, val_size=2))
    trainer.save_checkpoint(tmp_path / "one.ckpt")
    loaded = NSPModule.load_from_checkpoint(tmp_path / "one.ckpt", weights_only=True)
    module.trainer = None
    assert loaded.to_model().edges == pickle.loads(pickle.dumps(module)).to_model().edges
