"""Passes guided by a subsample, on a deviance of one parameter whose minimum is known."""

import numpy as np
import pytest

from svyduck.inference.anchoring import approach
from svyduck.inference.newton import Evaluation
from svyduck.inference.warm_start import WarmStart


class Logistic:
    """The mean deviance of an intercept, for a response with this mean."""

    is_quadratic = False

    def __init__(self, mean):
        self.mean, self.points = mean, []

    def evaluate(self, theta, information):
        self.points.append(theta.item())
        mu = 1 / (1 + np.exp(-theta))
        deviance = 2 * (np.logaddexp(0, theta) - self.mean * theta).item()
        return Evaluation(deviance, self.mean - mu, np.diag(mu * (1 - mu)))

    def movement(self, step):
        return np.abs(step).max()


class Parabola(Logistic):
    """A subsample that knows nothing of how the curvature changes."""

    def evaluate(self, theta, information):
        return Evaluation((theta @ theta).item(), -theta, np.eye(1))


def search(subsample, start):
    whole = Logistic(0.3)
    return approach(whole, whole, subsample, WarmStart(np.array([start])), 0.0), whole.points


def test_a_subsample_that_bends_alike_needs_two_passes():
    reached, points = search(Logistic(0.35), -0.6)
    assert reached.optimum.theta == pytest.approx(np.log(0.3 / 0.7), abs=1e-9)
    assert reached.optimum.information.item() == pytest.approx(0.3 * 0.7, rel=2.5e-6)
    assert len(points) == 2


def test_one_that_does_not_needs_more_for_the_same_accuracy():
    reached, points = search(Parabola(0.3), -0.6)
    assert reached.optimum.theta == pytest.approx(np.log(0.3 / 0.7), abs=1e-9)
    assert reached.optimum.information.item() == pytest.approx(0.3 * 0.7, rel=2.5e-6)
    assert len(points) > 2


def test_an_overshoot_is_given_up_for_the_point_before_it():
    reached, points = search(Parabola(0.3), 3.0)
    assert points == [3, pytest.approx(-11.45, abs=0.01)]
    assert reached.optimum is None and reached.theta.item() == 3


def test_a_start_at_the_minimum_is_not_taken_without_its_deviance():
    reached, points = search(Logistic(0.35), np.log(0.3 / 0.7))
    assert reached.optimum is None and [reached.theta.item()] == points
