"""Checks of fit: the residuals or a pattern's pair correlation, and the mixing of the sampler."""

import math
from functools import partial
from typing import Any

import pandas as pd

from nsplightning.analyses.choice import training_gain
from nsplightning.analyses.run import Training
from nsplightning.analyses.section import Result, Section
from nsplightning.evaluation import diagnostics
from nsplightning.evaluation.correlation import cropped, pair_correlation, whole_patterns
from nsplightning.evaluation.explanation import explain_sampled
from nsplightning.evaluation.windows import sample_of, typical_window
from nsplightning.inference.mcmc.posterior import Posterior, sample_posterior
from nsplightning.model import DNSP
from nsplightning.prediction.predict import predict_each
from nsplightning.reporting.budget import held_warnings
from nsplightning.reporting.checks import plot_checks, plot_correlation
from nsplightning.reporting.clusters import plot_clusters
from nsplightning.reporting.words import population_name

CHAINS = 4
PARTICLES = 128  # With fewer, the filter's own noise would fail a sound model.
MOST_RESIDUALS, MOST_POINTS, MOST_PATTERNS = 30_000, 10_000, 20  # so that a check takes seconds
LEAST_P_VALUE = 0.001
FIRST_THIN_DIVISOR = 8  # Chains that mix in this fraction of their sweeps are spared the rest.

HTML = """{% if checks %}<h2 id="checks">Checks of fit</h2>
{% if model.timed %}<p>On {{ checks.events | counted("event") }},
{% for level, share in checks.coverage.items() %}the {{ "{:.0%}".format(level | float) }} interval held {{ "{:.1%}".format(share or 0) }}{{ " and " if not loop.last }}{% endfor %} of the times.
The residuals compare the predicted chances of an event by a given time with how often one came. KS, the Kolmogorov-Smirnov statistic, is their largest gap.</p>
{{ picture("checks.png", "Residuals, coverage and any traces of the sampler") }}
{% else %}{% set pairs = checks.pair_correlation %}<p>The pair correlation says how many times more often two points lie at a distance than they would by chance{{ ", if they followed " ~ population_name(model.population) if model.population }}. {{ pairs.simulations }} patterns were simulated from the model.
The data {% if pairs.outside %}leaves their range at {{ pairs.outside }} of{% else %}lies inside their range at all{% endif %} {{ pairs.observed | length }} distances. A true model leaves it at about one distance in twenty.</p>
{{ picture("checks.png", "The pair correlation inside the model's envelope, and any traces of the sampler") }}
{% endif %}{% if checks.mixing %}<p>R-hat compares independent runs of the sampler, its chains, and is near 1 if they agree, or “have mixed”.</p>
<table><tr><th>Hidden node</th><th>Mean count</th><th>R-hat</th><th>Effective samples</th></tr>
{% for row in checks.mixing %}<tr><td>{{ row.node }}</td><td>{{ row.mean_count | number(3) }}</td><td>{{ row.r_hat | number(3) }}</td><td>{{ row.effective_samples | number(3) }}</td></tr>{% endfor %}
</table>{% endif %}
{% if not model.spatial %}<p>The test sequence “{{ checks.sequence }}” up close, or its opening if it is long.{% if not model.hidden and model.excitation %} Its clusters are numbered on their own.{% endif %}</p>
{{ picture("clusters.png", "One test sequence's events, coloured by cluster") }}{% endif %}
{% endif %}"""  # noqa: E501
SECTION = Section("checks", HTML, helpers={"population_name": population_name}, model="tested")


def check(training: Training, scored: pd.DataFrame | None, events: int, samples: int, thin: int) -> Result:
    """The contents of checks.json, and its figures.

    Args:
        scored: The filter's predictions of all test events, if it has made them already.
        events: About the most on which the chains run, for so many `samples` up to `thin` sweeps apart.
    """
    splits = training.splits
    window = (
        typical_window(splits.test, events) if splits.timed else cropped(whole_patterns(splits)[0], events)
    )
    for sweeps in sorted({math.ceil(thin / FIRST_THIN_DIVISOR), thin}):
        with held_warnings() as of_chains:
            posterior = sample_posterior(
                training.model, window, samples, training.seed, chains=CHAINS, thin=sweeps
            )
            mixing = diagnostics.check_mixing(posterior)
        if mixing["mixed"].all():
            break
    with held_warnings() as raised:
        result = _residuals(training, scored, posterior) if splits.timed else _pairs(training, posterior)
    result.facts |= {"mixing": mixing.to_dict("records"), "acceptance": posterior.acceptance}
    at_bounds = [f"The {phrase}" for phrase in training.at_bounds]
    result.warnings = [*of_chains, *raised, *at_bounds, *result.warnings]
    return result


def _residuals(training: Training, scored: pd.DataFrame | None, posterior: Posterior) -> Result:
    splits, model, seed = training.splits, training.model, training.seed
    sample, rows = sample_of(splits.test, MOST_RESIDUALS)
    predict = partial(
        predict_each,
        events=sample,
        num_samples=PARTICLES,
        seed=seed,
        within_window=splits.fixed_end,
        quantiles=(),
    )
    if scored is not None and not splits.spatial:  # In space all are used, a window's first event included.
        scored = scored.iloc[rows]
    predictions = predict(model) if scored is None else scored
    test, coverage = diagnostics.residual_test(predictions), diagnostics.interval_coverage(predictions)
    facts: dict[str, Any] = {
        "events": len(predictions),
        "ks_statistic": test.statistic,
        "ks_p_value": test.p_value,
        "coverage": {str(level): share for level, share in coverage.items()},
        "sequence": posterior.events.name,
        "hidden_causes": None,
    }
    if training.choice.get("rival") and not splits.spatial:
        rival = DNSP.from_dict(training.choice["rival"])
        with held_warnings():  # They would be about a model that nobody uses.
            theirs = predict(rival)
        with_hidden, without = (theirs, predictions) if rival.hidden else (predictions, theirs)
        lead = diagnostics.paired_interval(with_hidden, without, seed=seed)
        facts["hidden_causes"] = {"test": lead._asdict(), "training": training_gain(training.choice)}
    result = Result(facts, figures={"checks.png": plot_checks(predictions, posterior)})
    result.figures["clusters.png"] = plot_clusters(model, explain_sampled(posterior, seed), training.to_axis)
    if test.p_value < LEAST_P_VALUE:
        result.warnings.append(
            f"The residuals fail the KS test (p = {test.p_value:.1g}): predicted chances of an event by a "
            f"given time are off by up to {test.statistic:.1%}."
        )
    return result


def _pairs(training: Training, posterior: Posterior) -> Result:
    patterns = whole_patterns(training.splits)
    # Evenly from the largest to the smallest, since the largest alone would be more clustered than most.
    step = max(math.ceil(len(patterns) / MOST_PATTERNS), sum(map(len, patterns)) // MOST_POINTS, 1)
    chosen = [
        cropped(pattern, MOST_POINTS) for pattern in patterns[min(step, len(patterns) - 1) // 2 :: step]
    ]
    pairs = pair_correlation(training.model, chosen, training.splits.space_resolution, training.seed)
    low, high = pairs.envelope
    curves = {"radii": pairs.radii, "observed": pairs.observed, "low": low, "high": high}
    facts = {"simulations": len(pairs.simulated), "outside": pairs.outside}
    facts |= {name: values.tolist() for name, values in curves.items()}
    result = Result({"events": sum(map(len, chosen)), "pair_correlation": facts})
    result.figures["checks.png"] = plot_correlation(pairs, posterior, training.space_unit)
    if pairs.is_extreme:
        result.warnings.append(
            f"The pair correlation leaves the model's envelope at {pairs.outside} of {len(pairs.observed)} "
            "distances, more than any simulated pattern does. The model misses how points cluster there."
        )
    return result
