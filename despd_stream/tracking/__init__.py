"""Forecasts held against what happens: corridors, alerts, PITs, calibration and the term structure."""
