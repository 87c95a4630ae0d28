// The cascade's fitted stage. Where the kernel set shuffles bytes it comes first, and the summary
// is read only for the rows that it leaves; otherwise it is the other way round.
#include "cascade.hpp"

namespace coconut {

namespace {

constexpr size_t kWorthSummary =
    8;                        // rows whose sketches cost more to read than a block's summaries
constexpr size_t kBatch = 4;  // queries
constexpr size_t kMany = 48, kFruitless = 16;
constexpr uint16_t kNoGaps[kBlock] = {};

}  // namespace

// Null if the stage is better skipped. While it rules out little, only one block in eight tries it.
CellTables* Cascade::tables_for(QueryLimits& limits, const FilteredRun& source) {
    limits.catch_up();
    if (!(limits.summary_reach * limits.summary_reach < 4.0 * shape_.points)) {
        return nullptr;
    }
    if (limits.tables.size() <= source.index) {
        limits.tables.resize(source.index + 1);
    }
    auto& tables = limits.tables[source.index];
    if (!tables) {
        tables = std::make_unique<CellTables>(shape_, limits.query->fitted_probe, *source.run);
    }
    if (tables->fruitless >= kFruitless && ++tables->fruitless % 8) {
        return nullptr;
    }
    tables->narrow(limits.summary_reach);
    return tables.get();
}

void Cascade::queue_first_slices(const Block& block) {
    counts.passed_envelope +=
        count_bits(block.rows) * (limits_.size() == 1 ? 1 : block.wanting.size());
    if (!first_slices_.full()) {
        prefetch(block.source->run->cells(0, block.block), kSliceBytes);
    }
    first_slices_.push(block, [&](const Block& at) {
        test_first_slices(at, at.source == block.source ? block.block : at.block);
    });
}

void Cascade::test_first_slices(const Block& at, size_t ahead) {
    const bool alone = limits_.size() == 1 ||
                       at.wanting.size() < kBatch;  // many queries share the wait for a later slice
    QuerySet skipped{};
    at.wanting.each([&](size_t q) {
        SlicedRows rows;
        static_cast<BlockRows&>(rows) = {&limits_[q], at.source, at.block, at.rows};
        if ((rows.tables = tables_for(limits_[q], *at.source))) {
            test_slices(rows, ahead, 0, rows.tables->depth(), alone);
        } else {
            skipped.add(q);
        }
    });
    if (skipped.bits[0] | skipped.bits[1]) {
        queue_summaries(skipped, *at.source, at.block, at.rows, 0);
    }
}

// The way in for kernel sets that test summaries first. False if the stage is better skipped.
bool Cascade::queue_after_summaries(const BlockRows& block) {
    CellTables* tables = tables_for(*block.limits, *block.source);
    if (SlicedRows rows{block, tables, 0, {}}; tables) {
        queue_slice(rows, 0);
    }
    return tables;
}

void Cascade::test_slices(SlicedRows& at, size_t ahead, size_t first, size_t end, bool may_wait) {
    CellTables& tables = *at.tables;
    size_t survived = first;
    for (;; first = end++, ahead = at.block) {
        survived += tables.test(at.block, ahead, first, end, at.rows, at.sums);
        slices_swept_ += end - first;
        if (!at.rows || end == at.source->run->fitted.slices) {
            break;
        }
        if (may_wait) {
            return queue_slice(at, end);
        }
    }
    tables.note_needed(survived + !at.rows);
    tables.fruitless = count_bits(at.rows) >= kMany ? tables.fruitless + 1 : 0;
    if (at.rows) {
        pass_fitted(at);
    }
}

void Cascade::queue_slice(SlicedRows& at, size_t slice) {
    at.edition = at.tables->edition;
    prefetch(at.source->run->cells(slice, at.block), kSliceBytes);
    slices_[slice].push(at, [&](SlicedRows& next) { resume(next, slice); });
}

void Cascade::resume(SlicedRows& at, size_t slice) {
    if (at.edition == at.tables->edition) {
        test_slices(at, at.block, slice, slice + 1, true);
    } else {
        test_slices(at, at.block, 0, slice + 1, false);
    }
}

void Cascade::pass_fitted(const BlockRows& block) {
    const bool few =
        block.source->run->coarse && shape_.normalize && count_bits(block.rows) < kWorthSummary;
    if (loops_.has_fast_lookup && !few) {
        return queue_summaries(QuerySet::only(block.limits - limits_.data()), *block.source,
                               block.block, block.rows, 0);
    }
    const BlockRows wanted{block.limits, block.source, block.block, in_ranges(block)};
    counts.passed_summary += count_bits(wanted.rows);
    pass_block(wanted, kNoGaps);
}

void Cascade::drain_slices() {
    first_slices_.drain([&](const Block& at) { test_first_slices(at, at.block); });
    for (size_t slice = 0; slice < kMostSlices; ++slice) {
        slices_[slice].drain([&](SlicedRows& next) { resume(next, slice); });
    }
}

}  // namespace coconut
