"""A subsample of a multistage sample, with the variance of both."""
