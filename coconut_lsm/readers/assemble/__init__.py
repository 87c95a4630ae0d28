"""Stage 4 of reading: assemble batches of series or recordings from what a format has decoded.

A format reader returns the result of one of these functions:

    batches.from_rows                       series, one per row
    batches.from_signal                     signals, in chunks
    axes.from_array                         an array with one to three axes
    parallel_signals.from_parallel_signals  signals that are stored side by side
    traces.from_traces                      seismic traces

The last three call the first two, which choose between `series.py` and `recordings.py`.
"""
