"""The `memory` setting, in rows."""

from dataclasses import dataclass

from ..summary._summarizer import Summarizer

MERGE_STEP_BYTES = 8 << 20


@dataclass(frozen=True)
class Budget:
    memtable_rows: int  # twice as many may be in memory, while one memtable is flushed
    merge_step_rows: int  # a step makes a few copies of them
    input_batch_rows: int  # series that are converted and checked at a time
    sort_rows: int  # that an external sort keeps in memory before it spills
    memory_bytes: int

    @classmethod
    def of(cls, memory: int, summarizer: Summarizer, most_memtable_rows: int) -> "Budget":
        quarter = max(16, memory // (4 * summarizer.row_bytes))
        memtable = min(most_memtable_rows, quarter)
        step = max(16, min(memtable // 4, MERGE_STEP_BYTES // summarizer.row_bytes))
        input_bytes = min(max(memory // 4, 1 << 20), 32 << 20)
        batch = max(1, min(memtable, input_bytes // (8 * summarizer.shape.points)))
        step = max(step, (1 << 20) // summarizer.row_bytes)
        return cls(memtable, step, batch, 2 * quarter, memory)
