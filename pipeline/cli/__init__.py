"""The `dmatwin` command."""
