"""A central MPC for the networks of `mixed.py`, written from the equations in docs/scenario.md.

It imports nothing of meshmpc. Every predicted signal is a row of coefficients on (U, 1), where U
is all planned inputs and then the peaks so far, and Clarabel solves the one QP.
"""

import clarabel
import numpy as np
from scipy import sparse


def advance(network, step, states, inputs, one=1.0):
    """The next states. `inputs` lists those of every step so far, and ends with the present."""
    following = {}
    for name, own in network.agents.items():
        x = own.A @ states[name] + np.multiply.outer(own.loads[step], one)
        for index, delay in enumerate(own.dead_time):
            x += np.multiply.outer(own.B[:, index], inputs[-1 - delay][name][index])
        x += sum(gain @ states[j] for j, gain in own.coupling.items())
        x += sum(gain @ inputs[-1][j] for j, gain in own.input_coupling.items())
        following[name] = x
    return following


def at_rest(network):
    """The inputs before the first step, as far back as any dead time reaches."""
    return [{name: np.zeros(own.B.shape[1]) for name, own in network.agents.items()}] * 3


def reading(network, meter, step, states, inputs, one=1.0):
    total = sum(row @ states[j] for j, row in meter.states.items())
    total += sum(row @ inputs[j] for j, row in meter.inputs.items())
    total += sum(f * network.agents[j].loads[step, 0] for j, f in meter.loads.items()) * one
    return total + sum(reading(network, part, step, states, inputs, one) for part in meter.parts)


def _peak_before(network, meter, step, past):
    """Of the billing period that the step before was in."""
    first = max(0, step - 1) // meter.every * meter.every
    readings = [reading(network, meter, k, {}, past[k - step]) for k in range(first, step)]
    return max([0 if first else meter.so_far, *readings])


class Mpc:
    """The problem at one step. `past` lists the inputs applied so far."""

    def __init__(self, network, step, states, past):
        agents, self.squares, self.hinges, self.hard = network.agents, [], [], []
        ends = np.cumsum([own.B.shape[1] for own in agents.values()])
        self.width, self.places = ends[-1], ends[:-1]
        charged = [meter for meter in network.meters if meter.peak_price]
        *free, one = np.eye(network.horizon * (self.width + len(charged)) + 1)
        free, spare = np.split(np.array(free), [network.horizon * self.width])
        peaks, spare = (
            [one * _peak_before(network, each, step, past) for each in charged],
            iter(spare),
        )
        self.one, self.bill, self.names = one, 0 * one, list(agents)
        x = {name: np.outer(state, one) for name, state in states.items()}
        inputs = [{name: np.outer(u, one) for name, u in each.items()} for each in past[-3:]]
        for stage, rows in enumerate(np.reshape(free, (network.horizon, self.width, -1))):
            inputs.append(dict(zip(agents, np.split(rows, self.places), strict=True)))
            following = advance(network, step + stage, x, inputs, one)
            for name, own in agents.items():
                signals = x, inputs[-1], inputs[-2], following
                self._add_stage(name, own, step + stage, network.discount**stage, *signals)
            for limit in network.shared:
                total = sum(row @ inputs[-1][j] for j, row in limit.inputs.items())
                self.hard += [total - limit.upper[step + stage] * one, limit.lower * one - total]
            discount, now = network.discount**stage, step + stage
            for meter in network.meters:
                total = reading(network, meter, now, x, inputs[-1], one)
                self.bill += discount * meter.sell[now] * total
                self.hinges.append((discount * (meter.buy[now] - meter.sell[now]), total))
                self.hard += [total - meter.upper * one] if meter.upper < np.inf else []
            for index, meter in enumerate(charged):
                before = peaks[index] * (now == 0 or now % meter.every > 0)
                peaks[index] = peak = next(spare)
                self.hard += [
                    before - peak,
                    reading(network, meter, now, x, inputs[-1], one) - peak,
                ]
                self.bill += discount * meter.peak_price * (peak - before)
            x = following
        for name, own in agents.items():
            weights = network.discount**network.horizon * own.terminal
            self.squares += zip(weights, x[name] - np.outer(own.setpoint, one), strict=True)

    def _add_stage(self, name, own, step, discount, x, u, before, following):
        def value(combination, states):
            total = sum(row @ states[j] for j, row in combination.states.items())
            total += sum(row @ u[j] for j, row in combination.inputs.items())
            return total - combination.level * self.one

        one, move = self.one, u[name] - before[name]
        self.squares += zip(discount * own.Q, x[name] - np.outer(own.setpoint, one), strict=True)
        self.squares += zip(discount * own.R, u[name], strict=True)
        self.squares += zip(discount * own.move, move, strict=True)
        self.squares += [(discount * term.weight, value(term, x)) for term in own.terms]
        self.bill += discount * own.prices[step] @ u[name]
        for term in own.absolutes:
            self.hinges += [(discount * term.weight, sign * value(term, x)) for sign in (1, -1)]
        for limit in own.coupled:
            self.hinges.append(
                (discount * limit.weight, value(limit, x if limit.inputs else following))
            )
        self.hard += [*(u[name] - one), *(np.outer(own.lower, one) - u[name])]
        for sign in (1, -1):
            for row, band in zip(following[name], own.band, strict=True):
                if band < np.inf:
                    self.hinges.append((discount * own.violation, sign * row - band * one))
            for row, rate in zip(move, own.rate, strict=True):
                if rate < np.inf:
                    self.hard.append(sign * row - rate * one)

    def solve(self, action=None):
        """The least value and its first inputs: V, or Q where the first inputs are given."""
        given = np.concatenate([action[n] for n in self.names]) if action else np.zeros(0)
        basis = np.eye(len(self.one))[:, len(given) :]
        basis[: len(given), -1] = given
        (weights, errors), (prices, excess) = (
            (np.array([w for w, _ in pairs]), np.reshape([r for _, r in pairs], (-1, len(basis))))
            for pairs in (self.squares, self.hinges)
        )
        errors, excess, bill, hard = (
            np.array(rows) @ basis for rows in (errors, excess, self.bill, self.hard)
        )
        hard = hard[hard[:, :-1].any(axis=1)]

        def value(plan):
            return weights @ (errors @ plan) ** 2 + bill @ plan + prices @ (excess @ plan).clip(0)

        hessian, slack = 2 * errors.T @ (weights[:, None] * errors), np.eye(len(prices))
        linear = np.append(hessian[:-1, -1] + bill[:-1], prices)
        rows = np.block(
            [
                [hard[:, :-1], np.zeros((len(hard), len(slack)))],
                [excess[:, :-1], -slack],
                [0 * excess[:, :-1], -slack],
            ]
        )
        sides = np.concatenate([-hard[:, -1], -excess[:, -1], 0 * prices])
        settings, size = clarabel.DefaultSettings(), np.abs(linear).max() or 1
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-14, 1e-12
        found = clarabel.DefaultSolver(
            sparse.csc_matrix(np.triu(np.pad(hessian[:-1, :-1], (0, len(slack)))) / size),
            linear / size,
            sparse.csc_matrix(rows),
            sides,
            [clarabel.NonnegativeConeT(len(sides))],
            settings,
        ).solve()
        plan = np.append(found.x[: len(hessian) - 1], 1)
        assert (hard @ plan).max() < 1e-5, found.status
        first = np.split((basis @ plan)[: self.width], self.places)
        return value(plan), dict(zip(self.names, first, strict=True))
