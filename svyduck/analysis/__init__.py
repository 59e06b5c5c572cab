"""The runner, and what an analysis asks of it."""
