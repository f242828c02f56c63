"""The study's sections. Among jobs of like worth, those of an earlier section run first."""

from importlib import import_module

NAMES = (
    "rivals",
    "automatic",
    "peers",
    "forecasts",
    "alarms",
    "paper",
    "ablations",
    "spacetime",
    "patterns",
    "populations",
    "comparisons",
    "spikes",
    "causes",
    "kinds",
    "routines",
    "posteriors",
    "aftershocks",
    "inhomogeneous",
)
SECTIONS = [import_module(f"benchmarks.study.{name}").SECTION for name in NAMES]
