"""Private: the LSM index over every window of long signals, whose samples are stored once."""
