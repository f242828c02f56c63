"""A user's own family of spreads: a mixture of two Gaussians."""

from dataclasses import replace

from nsplightning import Spread


class Halo(Spread):
    name = "halo"
    parameters = {"share": (0.01, 0.9), "ratio": (1.5, 10.0)}  # noqa: RUF012

    def mixture(self, share, ratio):
        return [(1 - share, 1.0), (share, ratio)]

    def describe(self, share, ratio):
        return f"a core, with {share:.0%} of them in a halo {ratio:.1f} times as wide"


def with_halo(edge, share=0.3, ratio=3.0):
    return replace(edge, spread_family="halo", spread_parameters={"share": share, "ratio": ratio})


def with_halos(model, **values):
    """On every other edge, so that both families are in one model."""
    return model.replace(edges=[e if i % 2 else with_halo(e, **values) for i, e in enumerate(model.edges)])
