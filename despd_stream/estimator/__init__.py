"""DESPD, Frasso and Eilers' direct estimator of the state price density: one chain in, one density out.

A reader of the paper starts with `reference`, which is its algorithm in plain NumPy, and goes on to `fitting.fit`.
Equation and section numbers in this package are the paper's, and so are the symbols:

    c        the observed prices               eta (η)      the coefficients of the log density
    mu (μ)   the model's prices, Gφ            phi (φ)      the density at the nodes
    E        the Jacobian ∂μ/∂η                lambda_ (λ)  the weight of the penalty ‖Dη‖²
    W        the weights of the prices         sigma2 (σ²)  the variance of the weighted residuals
    ed       the effective dimension

A *width* is the standard deviation of the normal law that prices the quotes nearest the forward. It is the unit of
distance throughout. docs/method.md explains where and why the default departs from the paper.
"""
