"""Averages of a model's predictions, with some variables set or moved."""
