"""A specification solved by a correction, with its uncertainty under one covariance."""
