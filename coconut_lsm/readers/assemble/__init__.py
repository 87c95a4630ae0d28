"""Stage 4 of reading: batches of series and of recordings, assembled from what was read."""
