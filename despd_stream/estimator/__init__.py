"""DESPD, the direct estimator of the state price density (Frasso and Eilers). docs/method.md gives the maths."""
