"""The fit of the model: values, one covariance, and tests of how well it describes the data."""
