"""The paper's recipe taken literally, in plain NumPy: the unit in which the speed targets are stated.

It has 200 uniform nodes, a dense pay-off matrix, spread weights, Schall's λ, step halving and a flat start. It is
written to be fair: one BLAS thread, one factorisation per iteration, and the paper's own stopping rule.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from despd_stream import Chain
from despd_stream.estimator.arrays import Floats

NODES = 200
ORDER = 3
TOLERANCE = 1e-5


@dataclass(frozen=True)
class LiteralFit:
    nodes: Floats
    mass: Floats
    iterations: int
    converged: bool


def literal_fit(chain: Chain, discount: float) -> LiteralFit:
    quoted = (chain.ask > 0) & (chain.ask >= chain.bid)
    strike, sign = chain.strike[quoted], np.where(chain.is_call[quoted], 1.0, -1.0)
    precision = 1 / np.maximum((chain.ask - chain.bid)[quoted], 0.05)
    observed = precision * (chain.bid + chain.ask)[quoted] / (2 * discount)
    nodes = np.linspace(0.9 * strike.min(), 1.1 * strike.max(), NODES)
    payoff = precision[:, None] * np.maximum(sign[:, None] * (nodes - strike[:, None]), 0)
    differences = np.diff(np.eye(NODES), ORDER, axis=0)[:, 1:]
    penalty = differences.T @ differences

    def evaluate(eta: Floats, smoothing: float) -> tuple[Floats, Floats, float]:
        logarithm = np.r_[0, eta]
        mass = np.exp(logarithm - logarithm.max())
        mass /= mass.sum()
        residual = observed - payoff @ mass
        return mass, residual, residual @ residual + smoothing * np.sum((differences @ eta) ** 2)

    eta, smoothing = np.zeros(NODES - 1), 1e4
    for iteration in range(1, 201):
        mass, residual, objective = evaluate(eta, smoothing)
        jacobian = ((payoff - (payoff @ mass)[:, None]) * mass)[:, 1:]
        information = jacobian.T @ jacobian
        factor = cho_factor(information + smoothing * penalty, check_finite=False)
        step = cho_solve(factor, jacobian.T @ residual - smoothing * penalty @ eta, check_finite=False)
        for _ in range(30):
            mass, residual, reached = evaluate(eta + step, smoothing)
            if reached <= objective:
                break
            step /= 2
        eta += step
        progress = 1 - reached / objective
        if progress < 0.01:
            ed = np.trace(cho_solve(factor, information, check_finite=False))
            noise = residual @ residual / (len(observed) - ed)
            updated = noise * (ed - (ORDER - 1)) / np.sum((differences @ eta) ** 2)
            if progress < TOLERANCE and abs(updated / smoothing - 1) < 0.01:
                return LiteralFit(nodes, mass, iteration, True)
            smoothing = updated
    return LiteralFit(nodes, mass, iteration, False)
