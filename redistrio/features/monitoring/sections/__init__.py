"""The fields of INFO that no feature reports itself, as a function for each section."""
