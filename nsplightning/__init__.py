"""Deep Neyman-Scott processes."""
