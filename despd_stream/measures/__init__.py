"""Measures: named numbers that are read from a density, each with its standard error.

`names` is the vocabulary and `reading` evaluates it. A new measure needs a row in `names.KINDS`, a function in
`formulas`, and a row in docs/measures.md. `horizons` reads the other half of a question: for when.
"""
