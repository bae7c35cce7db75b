"""When the data goes to the disk and how it comes back: saves, the AOF and loading."""
