"""The second stage: from the densities of all expiries of an underlying to a density for any date.

`building` chooses the expiries, `ordering` removes calendar arbitrage between them, and `surface` reads a density at
a horizon from the result, on the trading clock of `clock`. Nothing here does input or output.
"""
