"""Turns ticks into densities, anchors and alerts, alike for `replay`, `live` and `serve`. Start at `engine`.

Each maturity is a `stream` of two halves. Its `timeline` keeps the `book`, and turns ticks into `steps` as they arrive.
Its `runner` takes those steps in order: the `monitor` judges each snapshot of the book, `densities` fits it on the
`pool`, and the tracker gets the outcome. The `registry` decides which maturities are held, and the `scheduler` decides
when their runners go.
"""
