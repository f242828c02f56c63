"""What a release stored opens in every later one. Add a folder for each new version; never change one."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from nsplightning import EventStream, NSPModule
from nsplightning.datamodules import TrainedModel
from tests.runs import checkpoint, nsp

EXAMPLE = Path(__file__).parent.parent / "examples" / "ridgecrest.csv"


@pytest.mark.parametrize("stored", sorted(Path(__file__).with_name("stored").iterdir()), ids=lambda p: p.name)
def test_a_stored_run_opens_scores_and_resumes(stored, tmp_path):
    run = shutil.copytree(stored, tmp_path / "run")
    model = TrainedModel.load(run).model
    module = NSPModule.load_from_checkpoint(run / "checkpoints" / "last.ckpt")
    assert [edge.p for edge in module.to_model().edges] == pytest.approx([edge.p for edge in model.edges])
    stream = EventStream.load(run / "stream.npz")
    later = stream.time + stream.next_event().mean_gap * np.arange(1, 40)
    assert np.isfinite(stream.extend(later, 39 * model.observed[:1])).all()
    nsp("score", run, EXAMPLE, "--num_samples=4")
    nsp("fit", "--run_dir", run, f"--data.path={EXAMPLE}", "--trainer.max_epochs=2")
    assert checkpoint(run)["global_step"] == 2 * checkpoint(stored)["global_step"]
