"""Generalized linear models: families, links, and the response model that they make."""
