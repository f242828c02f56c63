"""Populations and covariates of place, from files or from Python to one grid over the events' region."""
