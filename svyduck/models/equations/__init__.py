"""Models that the user writes: estimating equations and nonlinear regression."""
