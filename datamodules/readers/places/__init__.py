"""From a table's cells to places in a region."""
