"""The paper's penalised least squares. `problem` poses it, `iteration` solves it, and `runs` chooses the start."""
