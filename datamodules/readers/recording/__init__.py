"""How events were recorded: when, how finely, in bins or by polling, and how often each."""
