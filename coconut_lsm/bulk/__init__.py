"""Private: bulk loading, which the LSM index and the static trees share."""
