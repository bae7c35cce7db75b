"""Measurements. Each script prints ratios to a peer that ran in the same session."""
