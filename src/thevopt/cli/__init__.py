"""The `thevopt` command."""
