"""The `nsp` command."""
