"""The type of every design."""

from svyduck.api.estimators import Estimators
from svyduck.api.models import Models


class Survey(Estimators, Models):
    """Any design. It is the type that `Design`, `ReplicateDesign` and `PPSDesign` share.

    >>> isinstance(design.replicate("jackknife"), sd.Survey)
    True
    """
