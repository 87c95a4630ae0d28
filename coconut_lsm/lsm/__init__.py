"""Private: the log-structured merge tree under both series and recordings."""
