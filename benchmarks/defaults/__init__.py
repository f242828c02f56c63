"""How right the automatic model is with its default settings."""
