"""The paper's simulation study, on synthetic quotes. Run `python -m benchmarks.study`."""
