import numpy as np
import pytest
from in_memory import on_each
from networks import like_agents, random_network

import meshmpc
from meshmpc.protocols.consensus import AverageConsensus, TreeSum
from meshmpc.protocols.learning.outliers import step_weights
from meshmpc.protocols.learning.second_order import PRIOR, gauss_newton


@pytest.mark.parametrize(
    "data",
    [random_network(0, 9), like_agents(shape="ring", size=30), like_agents(shape="chain", size=1)],
)
def test_tree_sums_are_exact_though_messages_are_repeated_and_reordered(data):
    places, rng = meshmpc.load(data).places, np.random.default_rng(0)
    values = rng.normal(size=(len(places), 4, 3))

    async def work(links, place):
        adder = TreeSum(links, place)
        return [await adder.total(own) for own in values[place.index]]

    found = np.array(on_each(places, work, delays=lambda *_: rng.random(2)))
    assert (found == found[0]).all()
    np.testing.assert_allclose(found[0], values.sum(axis=0), atol=1e-12)


@pytest.mark.parametrize(
    "make", [TreeSum, lambda links, place: AverageConsensus(links, place, 400)]
)
def test_all_reach_the_sum_and_all_hear_of_a_nan(make):
    places = meshmpc.load(random_network(1, 6)).places

    def work(links, place):
        return make(links, place).total(np.array([place.index, np.nan if place.index == 4 else 1]))

    np.testing.assert_allclose(on_each(places, work), [[15, np.nan]] * 6)


@pytest.mark.parametrize("noise", [0.01, 30])
def test_gauss_newton_equals_its_centralised_form(noise):
    places, rng = meshmpc.load(random_network(2, 4)).places, np.random.default_rng(2)
    gradients = [rng.normal(size=(40, size)) for size in (3, 7, 0, 5)]
    shares = np.array([own.sum(axis=1) + noise * rng.normal(size=40) for own in gradients])
    shares[1, 5] = np.nan

    def work(links, place):
        return gauss_newton(TreeSum(links, place), shares[place.index], gradients[place.index], 4)

    found = np.concatenate([step for step, _ in on_each(places, work)])
    G, errors = np.delete(np.hstack(gradients), 5, 0), np.delete(shares.sum(axis=0), 5)
    deviations = errors - np.median(errors)
    errors = np.median(errors) + deviations * step_weights(deviations[:, None], 0)[0] ** 0.5
    G, damping = G - G.mean(axis=0), errors.var() / PRIOR**2
    step = np.linalg.solve(G.T @ G + damping * np.eye(15), G.T @ errors)
    assert (np.linalg.norm(step) / 2 > PRIOR) == (noise < 1)
    np.testing.assert_allclose(found, step * min(1, 2 * PRIOR / np.linalg.norm(step)), atol=1e-10)


def test_one_wild_td_error_hardly_moves_the_step():
    places = meshmpc.load(random_network(2, 1)).places
    rng = np.random.default_rng(3)
    gradients = rng.normal(size=(100, 3))
    errors = gradients @ [0.1, -0.2, 0.1] + 0.1 * rng.normal(size=100)

    def step(shares):
        work = lambda links, place: gauss_newton(TreeSum(links, place), shares, gradients, 1)  # noqa: E731
        return on_each(places, work)[0][0]

    np.testing.assert_allclose(step(np.append(1e9, errors[1:])), step(errors), atol=0.02)
