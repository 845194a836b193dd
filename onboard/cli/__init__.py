"""The `overfly` command: one module for each of its subcommands."""
