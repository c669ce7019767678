"""Live risk-neutral densities from option quotes."""
