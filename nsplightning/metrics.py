"""The public path of `evaluation.metrics`."""

from nsplightning.evaluation.metrics import score

__all__ = ["score"]
