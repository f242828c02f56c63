"""The slope of log p(observed, hidden) of a pattern along the effects of its population's covariates."""

import numpy as np

from nsplightning.events import Region
from nsplightning.inference.hidden.state import Sample
from nsplightning.model import DNSP
from nsplightning.model.plane import weighted
from nsplightning.numerics.arrays import Floats


def effect_scores(model: DNSP, region: Region, sample: Sample, background_shares: Floats) -> Floats:
    """By covariate: its sum over the events that the density multiplies, less the sum that was expected.

    Args:
        background_shares: By event of the sample, the background's part in its intensity.
    """
    assert model.population and model.region and sample.places is not None
    places, offsets = sample.places.T, sample.offsets
    rows = {node: slice(*offsets[i : i + 2]) for i, node in enumerate(model.nodes)}
    background, multiplied = weighted(model, "background", region), np.zeros(len(places))
    observed, acts_on = slice(offsets[len(model.hidden)], None), model.population.acts_on
    multiplied[observed] = 1.0 if acts_on == "children" else background_shares[observed]
    expected = [(sum(model.background.values()), background)]
    if acts_on == "causes":
        multiplied[: offsets[len(model.tops)]], domain = 1.0, weighted(model, "causes", region)
        for node, top in model.tops.items():
            count = len(places[rows[node]])
            rate = (
                top.mean if top.shape is None else (top.shape + count) / (top.shape / top.mean + domain.area)
            )
            expected.append((rate, domain))
    scores = []
    for covariate in model.population.centred(model.region):
        score = multiplied @ covariate.at(places)
        score -= sum(rate * where.times(covariate).area for rate, where in expected)
        for edge in model.hidden_edges if acts_on == "children" else ():
            if edge.child in model.observed:
                shares = edge.share_inside(background.times(covariate), places[rows[edge.parent]])
                score -= edge.p * sample.factors[rows[edge.parent]] @ shares
        scores.append(score)
    return np.array(scores)
