"""Run `record.py` at a release after 0.1.0: `python -m tests.released.record_later`."""

import sys
from importlib import import_module

if __name__ == "__main__":
    for name in ("scenario", "stream"):
        sys.modules[f"despd_stream.simulation.{name}"] = import_module(f"despd_stream.sources.synthetic.{name}")
    import_module("tests.released.record").main()
