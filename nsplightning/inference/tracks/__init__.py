"""Assumed-density filtering: one state of independent tracks in the place of many particles."""
