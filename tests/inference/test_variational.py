"""UNSP and USAP: the compiled sampler and the torch likelihood describe one process, and training helps."""

from functools import cache

import numpy as np
import pytest
import torch

from nsplightning import UNSP, USAP, InputError, fit_variational, sample_posterior
from nsplightning.inference.hidden.state import Sample
from tests.cases import CASES, EVERY_PART, HEAVY_TAILS, INCIDENTS, assert_close, events_of, model_of

NAME = "events_at_6_10_20"
KINDS = {"unsp": UNSP, "usap": USAP}


@cache
def trained(method):
    return fit_variational(model_of(NAME), 40 * [events_of(NAME)], method, steps=120)


def draws(model, events, posterior, count):
    return sample_posterior(model, events, count, method=posterior.method, variational=posterior)


@pytest.mark.parametrize("method", KINDS)
def test_sampled_counts_agree_with_the_integrated_intensity(method):
    """With one hidden layer and no hidden events, log q is minus the integral of the intensity."""
    model, events = model_of("two_tops"), events_of("two_tops")
    posterior = fit_variational(model, events, method, steps=20)
    sampled = draws(model, events, posterior, 10_000)
    rows = [sampled.samples[0].row(node) for node in range(4)]
    empty = Sample.pack([np.empty(0), np.empty(0), *rows[2:]], events.duration)
    assert_close(
        sampled.counts("fast") + sampled.counts("slow"), -posterior.log_prob([empty]).item(), slack=0
    )


@pytest.mark.parametrize("method", KINDS)
@pytest.mark.parametrize(
    "model", [HEAVY_TAILS, EVERY_PART, INCIDENTS], ids=["k below 1", "every part", "lone causes"]
)
def test_samples_have_the_density_that_training_uses(model, method):
    """The score has mean 0 only under the very law whose log-density it is the gradient of."""
    events = events_of("two_tops")
    posterior = fit_variational(model, events, method, steps=20)
    if model is INCIDENTS:
        posterior.log_lone_odds.data[:] = 1.0  # away from saturation, where the gradient would vanish
    samples = draws(model, events, posterior, 6000).samples
    watched = [posterior.log_base, posterior.log_kernels if method == "unsp" else posterior.output.bias]
    if model is INCIDENTS:
        watched.append(posterior.log_lone_odds)
    scores = []
    for first in range(0, len(samples), 200):
        gradients = torch.autograd.grad(posterior.log_prob(samples[first : first + 200]).mean(), watched)
        scores.append(torch.cat([gradient.flatten() for gradient in gradients]).numpy())
    assert_close(scores, 0.0, slack=0, size=np.std(scores, axis=0) * np.sqrt(200))  # of one sample


@pytest.mark.parametrize("method", KINDS)
def test_training_brings_it_closer_to_the_posterior(method):
    model, events = model_of(NAME), events_of(NAME)
    truth = sample_posterior(model, events, 2000, seed=1).samples
    with torch.no_grad():
        gains = (trained(method).log_prob(truth) - KINDS[method](model).log_prob(truth)).numpy()
    blocks = gains.reshape(20, -1).mean(axis=1)
    assert blocks.mean() > 4.5 * blocks.std(ddof=1) / np.sqrt(20)

    def distance(posterior):
        sampled = draws(model, events, posterior, 4000)
        cells = CASES[NAME]["mean_counts"]
        return sum(abs(sampled.counts(c["node"], c["start"], c["end"]).mean() - c["value"]) for c in cells)

    assert distance(trained(method)) < distance(KINDS[method](model))


def test_a_posterior_must_be_given_and_fit_the_graph():
    model, events = model_of("two_tops"), events_of("two_tops")
    with pytest.raises(InputError, match="needs a trained UNSP"):
        sample_posterior(model, events, method="unsp")
    with pytest.raises(InputError, match="does not fit this model's graph"):
        sample_posterior(model, events, method="usap", variational=USAP(HEAVY_TAILS))
