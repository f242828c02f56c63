"""Which event caused which, and so which events form a cluster."""
