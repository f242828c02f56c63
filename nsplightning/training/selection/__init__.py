"""Choosing, from the data alone, which parts of the model to use and where their training starts."""
