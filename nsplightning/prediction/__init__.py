"""The law of the next event."""
