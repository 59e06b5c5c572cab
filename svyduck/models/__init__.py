"""Models: what all fits share, and a module or package for each kind."""
