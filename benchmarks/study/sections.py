"""The study's sections. Among jobs of like worth, those of an earlier section run first."""

from importlib import import_module

NAMES = (
    "automatic rivals paper spacetime patterns comparisons causes kinds routines posteriors aftershocks "
    "ablations"
)
SECTIONS = [import_module(f"benchmarks.study.{name}").SECTION for name in NAMES.split()]
