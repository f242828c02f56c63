"""Stretches with far more or fewer events than the routine expects, in hindsight and as they begin."""
