"""The derivative of the textbook MPC's first inputs, by the implicit function theorem.

It imports nothing of meshmpc.
"""

from copy import deepcopy

import clarabel
import numpy as np
import textbook
from scipy import sparse


def moved(network, move, step):
    """`move` has changes of the subsystems' fields, by agent."""
    network = deepcopy(network)
    for name, own in network.agents.items():
        for key, change in move[name].items():
            old = getattr(own, key)
            if isinstance(change, dict):
                setattr(own, key, {j: old[j] + step * change[j] for j in old})
            else:
                setattr(own, key, old + step * change)
    return network


def program(network, states):
    """Minimise w'Pw / 2 + q'w over Gw <= h. w ends with one slack for each hinge."""
    mpc = textbook.Mpc(network, 0, states, textbook.at_rest(network))
    weights, errors = map(np.array, zip(*mpc.squares, strict=True))
    hinges = [(price, row) for price, row in mpc.hinges if price > 0]
    excess, slack = np.reshape([row for _, row in hinges], (-1, len(mpc.one))), np.eye(len(hinges))
    hessian, hard = 2 * errors.T @ (weights[:, None] * errors), np.array(mpc.hard)
    G = np.block(
        [
            [hard[:, :-1], np.zeros((len(hard), len(slack)))],
            [excess[:, :-1], -slack],
            [0 * excess[:, :-1], -slack],
        ]
    )
    q = np.append(hessian[:-1, -1] + mpc.bill[:-1], [price for price, _ in hinges])
    h = np.concatenate([-hard[:, -1], -excess[:, -1], np.zeros(len(slack))])
    return np.pad(hessian[:-1, :-1], (0, len(slack))), q, G, h


def derivative(network, states, direction, move):
    """Of direction · u(0) along the move, and how many limits bind that are not slacks at zero."""
    P, q, G, h = program(network, states)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-14, 1e-14
    cone = [clarabel.NonnegativeConeT(len(h))]
    upper, rows = sparse.csc_matrix(np.triu(P)), sparse.csc_matrix(G)
    found = clarabel.DefaultSolver(upper, q, rows, h, cone, settings).solve()
    binds = np.array(found.z) > np.array(found.s)
    point = np.append(found.x, np.array(found.z)[binds])

    def conditions(P, q, G, h):
        matrix = np.block([[P, G[binds].T], [G[binds], np.zeros((binds.sum(),) * 2)]])
        return matrix, np.append(q, -h[binds])

    above, below = (
        matrix @ point + constant
        for matrix, constant in (
            conditions(*program(moved(network, move, step), states)) for step in (1e-6, -1e-6)
        )
    )
    change = np.linalg.lstsq(conditions(P, q, G, h)[0], (below - above) / 2e-6, rcond=1e-14)[0]
    on_inputs = G[binds][:, : len(direction) * network.horizon].any(axis=1)
    return direction @ change[: len(direction)], int(on_inputs.sum())
