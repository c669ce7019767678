"""The second stage: from the densities of all expiries of an underlying to a density for any date.

`building` is the way in. It takes each density as an `expiries.ExpiryDensity` and chooses those to use. `ordering`
removes calendar arbitrage between them, `moves` learns the trading clock of `clock` from them, and `surface` reads the
density at a horizon by mixing two `shapes`. Nothing here does input or output. docs/method.md states the model.
"""
