"""Running the real command line on little data."""

import sys

import torch

from nsplightning.cli.main import main

NSP = [sys.executable, "-m", "nsplightning"]
QUICK = [
    "--trainer.max_epochs=2",
    "--trainer.enable_progress_bar=false",
    "--model.learning.epoch_steps=3",
    "--model.learning.trial_steps=3",
    "--model.learning.particles=8",
    "--model.learning.batch_events=200",
    "--model.learning.posterior_events=50",
    "--curves.max_samples=2",
    "--curves.filter_particles=2",
    "--checks.num_samples=16",
    "--checks.thin=1",
    "--wandb.mode=disabled",
]
SMALL = [
    "--config=synthetic_2hidden",
    *QUICK,
    "--data.train_size=20",
    "--data.val_size=4",
    "--data.test_size=5",
]


def nsp(*arguments):
    assert main([str(argument) for argument in arguments]) == 0


def refusal(capsys, *arguments):
    """What a command that must fail says."""
    capsys.readouterr()
    try:
        status = main([str(argument) for argument in arguments])
    except SystemExit as exit:
        status = exit.code
    assert status
    return capsys.readouterr().err


def checkpoint(folder, name="last"):
    return torch.load(folder / "checkpoints" / f"{name}.ckpt", weights_only=True)
