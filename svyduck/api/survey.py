"""The type of every design."""

from svyduck.api.distributions import Distributions
from svyduck.api.estimators import Estimators
from svyduck.api.hypothesis_tests import HypothesisTests
from svyduck.api.models import Models


class Survey(Estimators, Distributions, HypothesisTests, Models):
    """Any design. It is the type that `Design`, `ReplicateDesign` and `PPSDesign` share.

    >>> isinstance(design.replicate("jackknife"), sd.Survey)
    True
    """
