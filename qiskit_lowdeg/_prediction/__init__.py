"""What the measured noise of a device does to the mean of an observable after a circuit."""
