"""The stages that `replay` and `serve` share.

ticks ─▶ timeline (book, snapshots) ─▶ steps ─▶ runner (pool, tracker) ─▶ results
"""
