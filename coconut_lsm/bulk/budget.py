"""The `memory` setting, translated into numbers of rows."""

from dataclasses import dataclass

from ..summary._summarizer import Summarizer

# A merge step takes up to this many bytes, and a step of the lower size is always allowed.
MERGE_STEP_BYTES = 8 << 20
_MIN_MERGE_STEP_BYTES = 1 << 20
# A batch of input takes a quarter of the memory, within these limits.
_MIN_INPUT_BYTES = 1 << 20
_MAX_INPUT_BYTES = 32 << 20
_MIN_ROWS = 16  # However little memory there is, a memtable and a merge step have this many rows.


@dataclass(frozen=True)
class Budget:
    """How many rows each part of the write path may hold in memory."""

    memtable_rows: int  # Twice as many may be in memory while a memtable is being flushed.
    merge_step_rows: int  # A step of a merge makes a few copies of these rows.
    input_batch_rows: int  # This many series are converted and checked at a time.
    sort_rows: int  # An external sort holds this many before it spills them to a file.
    memory_bytes: int

    @classmethod
    def of(cls, memory: int, summarizer: Summarizer, max_memtable_rows: int) -> "Budget":
        """Divide `memory` bytes for the rows that `summarizer` describes."""
        row_bytes = summarizer.row_bytes
        rows_in_a_quarter = max(_MIN_ROWS, memory // (4 * row_bytes))
        memtable_rows = min(max_memtable_rows, rows_in_a_quarter)

        merge_step_rows = min(memtable_rows // 4, MERGE_STEP_BYTES // row_bytes)
        merge_step_rows = max(merge_step_rows, _MIN_ROWS, _MIN_MERGE_STEP_BYTES // row_bytes)

        input_bytes = min(max(memory // 4, _MIN_INPUT_BYTES), _MAX_INPUT_BYTES)
        float64_rows = input_bytes // (8 * summarizer.shape.points)
        return cls(
            memtable_rows=memtable_rows,
            merge_step_rows=merge_step_rows,
            input_batch_rows=max(1, min(memtable_rows, float64_rows)),
            sort_rows=2 * rows_in_a_quarter,
            memory_bytes=memory,
        )
