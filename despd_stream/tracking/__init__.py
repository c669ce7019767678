"""Rules, and what comes of them: anchors, alerts, PITs and backtests. Nothing here does input or output.

A `tracker` follows one maturity. It asks `level` which price to believe, and `anchoring` when a fit may anchor.
`corridor_set` holds levels against corridors, and `measure_watch` judges rules on measures. Across maturities,
`calibration` backtests each rule, and `review` tells whether each rule is at work.
"""
