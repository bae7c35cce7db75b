"""The features, each with its state, tasks, commands and INFO fields."""
