"""Live quotes. A vendor's module only translates for the `intake`; the `supervisor` does all the rest."""
