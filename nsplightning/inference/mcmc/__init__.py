"""Posterior sampling with virtual events."""
