"""Running commands for clients. Synchronous, so every command is atomic without locks."""
