// The cascade's stage for details. They are in the resident tier, so it never waits for the disk.
#include "cascade.hpp"

namespace coconut {

// Queues rows that have passed their summaries, and returns false if they should skip the details.
bool Cascade::try_queue_details(const QueryBlock& block, size_t row_count) {
    const Run& run = *block.source->run;
    QueryState& state = *block.state;
    if (!run.details.bytes || state.query->band || !(state.summary_reach < kMaxDetailReach)) {
        return false;
    }
    // In memory, the sketches are quicker if the CPU caches them, or if one pass tests many rows.
    const bool sketches_are_quicker =
        !block.source->on_disk.sketches && (run.has_few_sketches || block.is_dense(row_count));
    if (sketches_are_quicker || !state.detail_backoff.should_try()) {
        return false;
    }
    const uint8_t* details = run.details.rows + block.block * kBlock * run.details.bytes;
    for (uint64_t rows = block.rows; rows; rows &= rows - 1) {
        __builtin_prefetch(details + lowest_bit(rows) * run.details.bytes);
    }
    detail_queue_.push(block, [&](const QueryBlock& oldest) { test_details(oldest); });
    return true;
}

const DetailQuery& Cascade::detail_query(QueryState& state, const SearchSource& source) {
    if (state.detail_queries.size() <= source.index) {
        state.detail_queries.resize(source.index + 1);
    }
    auto& query = state.detail_queries[source.index];
    if (!query) {
        query = std::make_unique<DetailQuery>(shape_, state.query->fitted_probe, *source.run);
    }
    return *query;
}

void Cascade::test_details(const QueryBlock& block) {
    QueryState& state = *block.state;
    const SearchSource& source = *block.source;
    const Run& run = *source.run;
    const Query& query = *state.query;
    const DetailQuery& bounds = detail_query(state, source);
    const size_t first_row = block.block * kBlock;
    const size_t bytes = run.details.bytes;
    const uint8_t* details = run.checked(run.details.rows + first_row * bytes,
                                         std::min(kBlock, run.rows - first_row) * bytes);

    // The summaries were verified and tested a moment ago, but that test gave only a mask.
    state.refresh_thresholds();
    const uint8_t* codes = run.codes + first_row * shape_.segments;
    uint16_t gaps[kBlock];
    uint64_t rows = block.rows & loops_.codes_near_box(codes, codes, shape_.segments, query.box,
                                                       state.max_gap, gaps);
    const float squared_step = float(shape_.step * shape_.step);
    rows = filter_bits(rows, [&](int i) {
        const double reach = shape_.normalize
                                 ? state.summary_reach
                                 : query.reach(moments_of({&state, &source, first_row + i}));
        return bounds.may_be_within(details + i * bytes, gaps[i] * squared_step, float(reach));
    });

    const size_t passed = count_bits(rows);
    counts.passed_summary += passed;
    state.detail_backoff.record(passed < kMinDenseRows);
    // The sketches of a block share a few pages, while each series has a page of its own.
    if (!source.on_disk.prefers_series || passed >= kMinDenseRows) {
        forward_block({&state, &source, block.block, rows}, gaps);
        return;
    }
    for (; rows; rows &= rows - 1) {
        const int i = lowest_bit(rows);
        const QueryRow row{&state, &source, first_row + i};
        const Moments moments = moments_of(row);
        const float gap = gaps[i] * squared_step;
        const double bound = bounds.lower_bound(details + i * bytes, gap);
        const double estimate = bounds.estimate(details + i * bytes, gap);
        add_candidate_from_details(row, query.to_distance(bound, moments, kRoundDown),
                                   query.to_distance(estimate, moments, kRoundDown));
    }
}

}  // namespace coconut
