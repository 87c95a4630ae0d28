// The cascade's fitted stage. fitted.hpp has the bound, and this file moves blocks through it, one
// slice after another, for as long as any of their rows remain.
//
// The position of the stage depends on the SIMD backend. If one instruction can look up many
// cells, a slice is cheaper to test than a summary, and the stage comes first. Otherwise it comes
// after the summaries.
#include "cascade.hpp"

namespace coconut {

namespace {

// From this many rows, reading their sketches costs more than reading the summaries of the block.
constexpr size_t kMinRowsForSummaries = 8;
// From this many queries, a block's later slices are tested at once, and not queued: the queries
// share the one wait for memory.
constexpr size_t kMinQueriesToShareWait = 4;
// The stage was ineffective on a block if this many of its rows passed every slice.
constexpr size_t kIneffectiveFittedRows = 48;

constexpr uint16_t kZeroGaps[kBlock] = {};

}  // namespace

// Returns the query's tables for the run, set to the current reach, or null if this block should
// skip the stage.
CellTables* Cascade::tables_if_worthwhile(QueryState& state, const SearchSource& source) {
    state.refresh_thresholds();
    // No two normalised rows are farther apart than this, so a wider reach rules nothing out.
    const double max_squared_distance = 4.0 * shape_.points;
    if (!(state.summary_reach * state.summary_reach < max_squared_distance)) {
        return nullptr;
    }
    if (state.cell_tables.size() <= source.index) {
        state.cell_tables.resize(source.index + 1);
    }
    auto& tables = state.cell_tables[source.index];
    if (!tables) {
        tables = std::make_unique<CellTables>(shape_, state.query->fitted_probe, *source.run);
    }
    if (!tables->backoff.should_try()) {
        return nullptr;
    }
    tables->set_reach(state.summary_reach);
    return tables.get();
}

// This is the entry to the stage when it comes before the summaries.
void Cascade::queue_first_slices(const SharedBlock& block) {
    const size_t query_count = states_.size() == 1 ? 1 : block.queries.size();
    counts.passed_envelope += count_bits(block.rows) * query_count;
    // If the queue is full, the test of the oldest block prefetches this one as it goes.
    if (!first_slices_queue_.full()) {
        prefetch(block.source->run->cells(0, block.block), kSliceBytes);
    }
    first_slices_queue_.push(block, [&](const SharedBlock& oldest) {
        test_first_slices(oldest, oldest.source == block.source ? block.block : oldest.block);
    });
}

void Cascade::test_first_slices(const SharedBlock& block, size_t block_to_prefetch) {
    const bool may_queue = states_.size() == 1 || block.queries.size() < kMinQueriesToShareWait;
    QuerySet skipping{};
    block.queries.for_each([&](size_t q) {
        FittedBlock fitted;  // Its sums are left uninitialised, since the first slice sets them.
        static_cast<QueryBlock&>(fitted) = {&states_[q], block.source, block.block, block.rows};
        fitted.tables = tables_if_worthwhile(states_[q], *block.source);
        if (fitted.tables) {
            test_slices(fitted, block_to_prefetch, 0, fitted.tables->usual_slices(), may_queue);
        } else {
            skipping.add(q);
        }
    });
    if (!skipping.empty()) {
        queue_summaries(skipping, *block.source, block.block, block.rows, 0);
    }
}

// This is the entry to the stage when it comes after the summaries. Returns false, and does not
// take the block, if the block should skip the stage.
bool Cascade::try_queue_fitted_after_summaries(const QueryBlock& block) {
    CellTables* tables = tables_if_worthwhile(*block.state, *block.source);
    if (!tables) {
        return false;
    }
    FittedBlock fitted{block, tables, 0, {}};
    queue_slice(fitted, 0);
    return true;
}

// Tests the slices [first, end). If rows remain, the block goes on to its later slices: through
// their queues if `may_queue` is set, and otherwise at once.
void Cascade::test_slices(FittedBlock& block, size_t block_to_prefetch, size_t first, size_t end,
                          bool may_queue) {
    CellTables& tables = *block.tables;
    size_t slices_survived = first;
    while (true) {
        slices_survived +=
            tables.test(block.block, block_to_prefetch, first, end, block.rows, block.sums);
        slice_tests_ += end - first;
        if (!block.rows || end == block.source->run->fitted.slices) {
            break;
        }
        if (may_queue) {
            queue_slice(block, end);
            return;
        }
        first = end;
        ++end;
        block_to_prefetch = block.block;
    }
    // The slice that ruled out the last row was needed too.
    tables.record_slices_needed(block.rows ? slices_survived : slices_survived + 1);
    tables.backoff.record(count_bits(block.rows) < kIneffectiveFittedRows);
    if (block.rows) {
        forward_from_fitted_stage(block);
    }
}

void Cascade::queue_slice(FittedBlock& block, size_t slice) {
    block.tables_version = block.tables->version();
    prefetch(block.source->run->cells(slice, block.block), kSliceBytes);
    slice_queues_[slice].push(block,
                              [&](FittedBlock& oldest) { test_queued_slice(oldest, slice); });
}

void Cascade::test_queued_slice(FittedBlock& block, size_t slice) {
    if (block.tables_version == block.tables->version()) {
        test_slices(block, block.block, slice, slice + 1, true);
    } else {
        // The tables were rebuilt in another unit while the block waited, so its sums start over.
        test_slices(block, block.block, 0, slice + 1, false);
    }
}

// Sends the remaining rows to the summaries, unless they have passed them already, or are so few
// that they had better go straight to their sketches.
void Cascade::forward_from_fitted_stage(const QueryBlock& block) {
    const bool sketches_are_cheaper = block.source->run->coarse && shape_.normalize &&
                                      count_bits(block.rows) < kMinRowsForSummaries;
    if (loops_.has_fast_lookup && !sketches_are_cheaper) {
        const size_t q = block.state - states_.data();
        queue_summaries(QuerySet::only(q), *block.source, block.block, block.rows, 0);
        return;
    }
    const uint64_t rows = block.source->rows_in_ranges(block.block, block.rows);
    const QueryBlock filtered{block.state, block.source, block.block, rows};
    counts.passed_summary += count_bits(filtered.rows);
    forward_block(filtered, kZeroGaps);
}

void Cascade::drain_slices() {
    first_slices_queue_.drain(
        [&](const SharedBlock& block) { test_first_slices(block, block.block); });
    for (size_t slice = 0; slice < kMostSlices; ++slice) {
        slice_queues_[slice].drain([&](FittedBlock& block) { test_queued_slice(block, slice); });
    }
}

}  // namespace coconut
