"""Synthetic option quotes whose true densities are known."""
