"""Compile the largest samplers, which each test worker would otherwise compile for itself."""

from nsplightning import DNSP, Edge, EventSequence, PointPattern, Region, predict_each, sample_posterior

if __name__ == "__main__":
    model, events = DNSP("a", {"top": 1.0}, [Edge("top", "a", 1.0, 1.0, 1.0)]), EventSequence([1, 2], "aa", 3)
    sample_posterior(model, events, 2)
    for method in ("filter", "adf", "mcmc"):
        predict_each(model, events, method, 2)
    thomas = DNSP("a", {"top": 1.0}, [Edge("top", "a", 1.0, spread=0.1)])
    sample_posterior(thomas, PointPattern([[0.5, 0.5]], Region.box(0, 1, 0, 1), "a"), 2)
