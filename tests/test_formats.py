"""What a release stored opens in every later one. Add a folder for each new version; never change one."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from nsplightning import EventStream, NSPModule, log_evidence, predict_each
from nsplightning.datamodules import TrainedModel
from tests.runs import checkpoint, nsp

EXAMPLE = Path(__file__).parent.parent / "examples" / "ridgecrest.csv"
PLACES = Path(__file__).parent.parent / "nsplightning" / "examples" / "ridgecrest_places.csv"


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


def test_format_1_gives_the_results_that_its_release_gave():
    run = Path(__file__).with_name("stored") / "v1"
    log, model = TrainedModel.load(run).read(EXAMPLE)
    usap, events = NSPModule.load_from_checkpoint(run / "checkpoints" / "last.ckpt").usap, log.sequences[0]
    stream = EventStream.load(run / "stream.npz")
    found = [
        log_evidence(model, events, 32),
        (predict_each(model, events, num_samples=8).predicted_time - events.times[:-1]).mean(),
        (predict_each(model, events, "usap", 4, variational=usap).predicted_time - events.times[:-1]).mean(),
        stream.next_event().mean_gap,
        stream.forecast(3600.0).counts().mean(),
        stream.observe(stream.time + 100, model.observed[0]),
        model.simulate(1e5).times.sum(),
    ]
    released = [-6241.2528, 401.52355, 495.35748, 178.03842, 11.2215, -6.0179907, 9103646.3]
    assert found == pytest.approx(released, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "released"),
    [
        ("v2", [-6139.4412, -6118.9130, 959.08680, -6.9941704]),
        ("v3", [-6136.3966, -6120.9181, 926.54601, -6.7358137]),
        ("v4", [-6151.5945, -6113.6538, 784.44726, -6.6916520]),
    ],
)
def test_later_formats_give_the_results_that_their_releases_gave(name, released):
    run = Path(__file__).with_name("stored") / name
    trained, stream = TrainedModel.load(run), EventStream.load(run / "stream.npz")
    events = trained.read(EXAMPLE)[0].sequences[0]
    found = [log_evidence(model, events, 32) for model in (trained.model, trained.refitted)]
    found += [stream.next_event().mean_gap, stream.observe(stream.time + 100, "event", 3.0)]
    assert found == pytest.approx(released, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "released"),
    [("v2", [558.91014, 485.29760, 589.90369]), ("v3", [658.45462, 519.28406, 633.27475])],
)
def test_stored_posteriors_beside_a_routine_predict_as_they_did(name, released):
    run = Path(__file__).with_name("stored") / name
    log, model = TrainedModel.load(run).read(EXAMPLE)
    module, events = NSPModule.load_from_checkpoint(run / "checkpoints" / "last.ckpt"), log.sequences[0]
    frames = [
        predict_each(model, events, "unsp", 4, variational=module.unsp),
        predict_each(model, events, "usap", 4, variational=module.usap),
        predict_each(model, events, "mcmc", 4, variational=module.unsp, schedule="paper"),
    ]
    found = [(frame.predicted_time - events.times[:-1]).mean() for frame in frames]
    assert found == pytest.approx(released, rel=1e-5)


def test_a_config_of_format_1_without_a_checkpoint_trains_the_model_that_it_was(tmp_path):
    shutil.copy(Path(__file__).with_name("stored") / "v1" / "config.yaml", tmp_path)
    nsp("fit", "--run_dir", tmp_path, f"--data.path={EXAMPLE}")
    assert set(TrainedModel.load(tmp_path).model.to_dict()) == {
        "format_version",
        "observed",
        "top_rate",
        "edges",
        "background",
        "time_unit",
    }


@pytest.mark.parametrize(("name", "evidence"), [("spacetime", -1673.4220), ("pattern", -1919.3883)])
def test_a_stored_run_in_space_scores_and_resumes(name, evidence, tmp_path):
    stored = Path(__file__).with_name("stored_in_space") / name
    run = shutil.copytree(stored, tmp_path / "run")
    log, model = TrainedModel.load(run).read(PLACES)
    assert log_evidence(model, log.sequences[0], 8) == pytest.approx(evidence, rel=1e-5)
    if model.timed:
        stream = EventStream.load(run / "stream.npz")
        assert stream.observe(stream.time + 0.01, "event", 3.0, location=(0, 0)) == pytest.approx(
            -7.5572525, rel=1e-5
        )
    nsp("fit", "--run_dir", run, f"--data.path={PLACES}", "--trainer.max_epochs=2")
    assert checkpoint(run)["global_step"] == 2 * checkpoint(stored)["global_step"]


def test_a_stored_run_with_a_population_scores_and_resumes(tmp_path):
    stored = Path(__file__).with_name("stored_in_space") / "population"
    run = shutil.copytree(stored, tmp_path / "run")
    log, model = TrainedModel.load(run).read(stored / "trees.csv")
    assert log_evidence(model, log.sequences[0], 8) == pytest.approx(920.48778, rel=1e-5)
    stream = EventStream.load(run / "stream.npz")  # by ADF, of a model in time with the same covariate
    later = stream.observe(stream.time + 0.01, "event", location=(0.5, 0.5))
    assert later == pytest.approx(0.50983612, rel=1e-5)
    data = f"--data.path={stored / 'trees.csv'}", f"--data.covariates={stored / 'soil.csv'}"
    nsp("fit", "--run_dir", run, *data, "--trainer.max_epochs=2")
    assert checkpoint(run)["global_step"] == 2 * checkpoint(stored)["global_step"]
