"""The stages that `replay` and `serve` share. Start at `engine`.

A maturity is a `stream` of two halves. Its `timeline` keeps the `book` and turns ticks into `steps` as they arrive.
Its `runner` takes those steps in order, making `densities` on the `pool` and driving the tracker. The `roster` decides
which maturities are held, and the `scheduler` when their runners go.
"""
