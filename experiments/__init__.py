"""Packaged experiments."""
