"""Fits any model that is a likelihood in the terms of a formula."""
