"""Finding kinds of hidden cause: recurring sequences, each with its own members, delays and widths."""
