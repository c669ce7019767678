"""Servers on loopback that speak the vendors' protocols as their documents give them, for tests and benchmarks."""
