"""Benchmarks: speed, memory and accuracy figures that no test asserts."""
