"""One step's losses."""

import torch

from nsplightning import UNSP, USAP
from nsplightning.training import learner
from nsplightning.training.batches import BatchSchedule
from nsplightning.training.chains import Chains
from nsplightning.training.settings import Learning, Sampling
from tests.cases import THREE_LAYERS


def step(threads, monkeypatch):
    """The losses, and every gradient of twice their sum."""
    monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
    posteriors = torch.nn.ModuleList([UNSP(THREE_LAYERS), USAP(THREE_LAYERS, gap_features=False)])
    schedule = BatchSchedule([THREE_LAYERS.simulate(20.0, seed=seed) for seed in range(4)], Learning(), 0)
    one = learner.Learner(THREE_LAYERS, posteriors, schedule, Learning(), Chains(Sampling(), 0))
    with learner.one_torch_thread():
        losses, _ = one.losses(THREE_LAYERS, schedule.batch(0))
        (2 * sum(losses.values())).backward()
    return losses, {name: value.grad for name, value in posteriors.named_parameters()}


def test_a_backward_pass_beside_the_other_losses_gives_the_plain_gradients(monkeypatch):
    found = step(2, monkeypatch)
    monkeypatch.setattr(learner, "_differentiated", lambda loss, module: loss)
    torch.testing.assert_close(found, step(1, monkeypatch), rtol=0, atol=0)
    assert found[1]["1.query.weight"].abs().max() > 0


def test_a_frozen_network_keeps_its_loss():
    frozen = torch.nn.Linear(1, 1).requires_grad_(False)
    loss = frozen(torch.ones(1)).sum()
    assert learner._differentiated(loss, frozen) == loss
