"""The settings of the larger features, which `Config` inherits."""
