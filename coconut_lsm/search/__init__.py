"""Private: filters, the fan-out over runs, and the hits that come back."""
