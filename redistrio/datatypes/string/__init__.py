"""Strings and counters."""
