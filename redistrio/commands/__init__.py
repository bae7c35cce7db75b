"""The commands that belong to no data type and no feature. `server.families` lists them."""
