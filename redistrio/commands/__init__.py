"""The commands: a module per family, collected in `families`."""
