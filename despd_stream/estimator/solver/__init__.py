"""The penalised least squares of the paper. Start at `iteration`; `search` chooses where it sets out from."""
