"""Private: the LSM index over every window of long signals. Each sample is stored only once."""
