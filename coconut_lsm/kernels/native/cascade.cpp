// The cascade's entry points, and its stages for summaries and sketches.
#include "cascade.hpp"

#include "hash.hpp"

namespace coconut {

namespace {

// Transposing a block costs one pass over it, after which each query's test is a dot product. That
// pays for the codes from this many queries.
constexpr size_t kMinQueriesToTransposeCodes = 3;
// It pays for the coarse sketches from this many queries, each of which has this many rows left.
constexpr size_t kMinQueriesToTransposeSketches = 4;
constexpr size_t kMinRowsToTransposeSketches = 24;

// The summaries were ineffective on a block if this many of its rows passed them.
constexpr size_t kIneffectiveSummaryRows = kBlock - 4;

// The coarse sketch is off by about a tenth of a series' norm, which is too much to judge a near
// match. It is used only while the squared reach exceeds this much per point.
constexpr double kMinCoarseSquaredReach = 0.2;

// Testing this many blocks takes about as long as a read from the disk.
constexpr size_t kBlocksPerDiskRead = 4096;

// Returns those of the `rows` of a block whose value in the column lies in the range.
uint64_t rows_in_range(const Run& run, const int64_t* column, size_t first_row,
                       InclusiveRange range, uint64_t rows) {
    const int64_t* values = run.checked(column + first_row, std::min(kBlock, run.rows - first_row));
    return filter_bits(rows,
                       [&](int i) { return (range.low <= values[i]) & (values[i] <= range.high); });
}

}  // namespace

void Cascade::QueryState::compute_thresholds() {
    limit = query->best.limit();
    const double reach = query->reach();
    sketch_reach = float(std::min(reach, 1e15));
    summary_reach = query->reach(query->shares.summary);
    max_gap = query->max_gap(summary_reach);
    point_thresholds = query->point_thresholds(summary_reach);
    cone = query->cone(reach);
    const bool cone_applies = !query->band && (query->flat.none() || query->shape.channels == 1);
    use_coarse = cone_applies && reach * reach > kMinCoarseSquaredReach * query->shape.points;
}

void Cascade::start_batch(std::deque<Query>& queries) {
    states_.clear();
    candidates_.reserve(kBlock);
    for (Query& query : queries) {
        states_.push_back({&query});
    }
}

void Cascade::visit(const QuerySet& queries, const SearchSource& source, size_t block,
                    uint64_t rows) {
    const Run& run = *source.run;
    const size_t rows_from_here = run.rows - block * kBlock;
    if (rows_from_here < kBlock) {
        rows &= bits_between(0, rows_from_here);
    }
    if (source.excluded) {
        rows &= ~read_as<uint64_t>(source.excluded + block * 8);
    }
    if (!rows) {
        return;
    }
    if (!early_reads_.empty() && summary_tests_ - last_early_read_ > kBlocksPerDiskRead) {
        finish_early_reads();
    }
    const bool all_rows_are_copies = run.copies && run.checked(run.copies + block)->group >= 0;
    if (all_rows_are_copies) {
        for (size_t q = 0; q < states_.size(); ++q) {
            if (queries.contains(q)) {
                offer_copies({&states_[q], &source, block, rows}, run.copies[block]);
            }
        }
    } else if (loops_.has_fast_lookup && uses_fitted_stage(run)) {
        queue_first_slices({queries, &source, block, rows});
    } else {
        queue_summaries(queries, source, block, rows, count_bits(rows));
    }
}

// Draining a queue may fill later ones, so the queues are drained in the order of the stages.
void Cascade::flush_bounds() {
    if (loops_.has_fast_lookup) {
        drain_slices();
    }
    summary_queue_.drain([&](const SharedBlock& block) { test_summaries(block, nullptr); });
    if (!loops_.has_fast_lookup) {
        drain_slices();
    }
    detail_queue_.drain([&](const QueryBlock& block) { test_details(block); });
    coarse_block_queue_.drain([&](const QueryBlock& block) { test_coarse_block(block, {}); });
    coarse_row_queue_.drain([&](const QueryRow& row) { test_coarse_row(row); });
    fine_queue_.drain([&](const QueryRow& row) { test_fine(row); });
}

void Cascade::flush() {
    flush_bounds();
    finish_early_reads();
    read_candidates();
    offer_unnamed_hits();
}

// Work is estimated from counts, and not timed, so that a busy machine changes no decision.
void Cascade::poll() {
    threads_.poll();
    // A byte of a slice holds two terms, which take six times as long without a fast lookup.
    const size_t slice_cost = kSliceBytes * (loops_.has_fast_lookup ? 2 : 12);
    const double nanoseconds =
        (summary_tests_ * kBlock * shape_.segments + slice_tests_ * slice_cost) / 32.0 +
        counts.passed_summary * 15.0 + counts.series_read * (60.0 + shape_.points);
    if (nanoseconds > budget_) {
        throw BudgetExceeded{};
    }
}

// Tests the summaries of a block for each of its queries in turn, while the block is in the cache.
void Cascade::test_summaries(const SharedBlock& shared, const uint8_t* codes_to_prefetch) {
    const Run& run = *shared.source->run;
    const size_t segments = shape_.segments;
    const uint8_t* codes =
        run.checked(run.codes + shared.block * kBlock * segments, kBlock * segments);
    // The usual test measures to the middle of each row's cell, and yields only a mask. These cases
    // need the slower test, which measures to the cell's edge and yields each row's gap.
    const bool needs_gaps = !run.coarse || !shape_.normalize || states_[0].query->band;
    const bool transposed =
        !needs_gaps && states_.size() > 1 && shared.queries.size() >= kMinQueriesToTransposeCodes;
    if (transposed) {
        transposed_codes_.resize(2 * segments + 6);
        loops_.transpose_codes(codes, segments, transposed_codes_[0].bytes);
        if (codes_to_prefetch) {
            prefetch(codes_to_prefetch, kBlock * segments);
        }
    }
    if (!codes_to_prefetch) {
        codes_to_prefetch = codes;
    }
    QueryBlock well_filled[QuerySet::kCapacity];  // The queries that have many rows left.
    size_t well_filled_count = 0;
    uint16_t gaps[kBlock];
    shared.queries.for_each([&](size_t q) {
        QueryState& state = states_[q];
        state.refresh_thresholds();
        counts.passed_envelope += shared.uncounted_rows;
        ++summary_tests_;
        uint64_t rows = shared.rows;
        // The summaries may be skipped only if the coarse sketches can take their place.
        if (needs_gaps || !state.use_coarse || state.summary_backoff.should_try()) {
            const Query& query = *state.query;
            if (transposed) {
                rows &= loops_.transposed_codes_near_point(transposed_codes_[0].bytes, segments,
                                                           query.point,
                                                           state.point_thresholds.transposed);
            } else if (needs_gaps) {
                rows &= loops_.codes_near_box(codes, codes_to_prefetch, segments, query.box,
                                              state.max_gap, gaps);
            } else {
                rows &= loops_.codes_near_point(codes, codes_to_prefetch, segments, query.point,
                                                state.point_thresholds.square);
            }
            state.summary_backoff.record(count_bits(rows) < kIneffectiveSummaryRows);
            if (!rows) {
                return;
            }
        }
        QueryBlock block{&state, shared.source, shared.block, rows};
        block.rows = rows_passing_filters_and_moments(block, codes, gaps);
        const size_t passed = count_bits(block.rows);
        if (!loops_.has_fast_lookup && passed >= kMinDenseRows && uses_fitted_stage(run) &&
            try_queue_fitted_after_summaries(block)) {
            return;
        }
        if (!passed || try_queue_details(block, passed)) {
            return;
        }
        counts.passed_summary += passed;
        if (!block.is_dense(passed)) {
            forward_each_row(block, gaps);
        } else if (passed < kMinRowsToTransposeSketches) {
            queue_coarse_block(block);
        } else {
            well_filled[well_filled_count++] = block;
        }
    });
    if (well_filled_count >= kMinQueriesToTransposeSketches) {
        test_sketches_for_many_queries(well_filled, well_filled_count);
        return;
    }
    for (size_t i = 0; i < well_filled_count; ++i) {
        queue_coarse_block(well_filled[i]);
    }
}

uint64_t SearchSource::rows_in_ranges(size_t block, uint64_t rows) const {
    if (!times.is_unbounded()) {
        rows = rows_in_range(*run, run->times, block * kBlock, times, rows);
    }
    if (!sequences.is_unbounded()) {
        rows = rows_in_range(*run, run->sequences, block * kBlock, sequences, rows);
    }
    return rows;
}

// Applies the filters. If the index does not normalise, the summaries have so far been tested at
// the widest reach that any row could have. This tests each again, with its own mean and deviation.
uint64_t Cascade::rows_passing_filters_and_moments(const QueryBlock& block, const uint8_t* codes,
                                                   const uint16_t* gaps) {
    const SearchSource& source = *block.source;
    const size_t first_row = block.block * kBlock;
    const uint64_t rows = source.rows_in_ranges(block.block, block.rows);
    if (shape_.normalize) {
        return rows;
    }
    const Query& query = *block.state->query;
    return filter_bits(rows, [&](int i) {
        const Moments moments = moments_of({block.state, &source, first_row + i});
        if (query.band) {
            return !query.dtw_envelope_excludes(codes + i, kBlock, moments);
        }
        const double reach = query.reach(moments);
        return reach >= 0 && gaps[i] <= query.max_gap(reach);
    });
}

// Sends rows on to the sketches: as a block if there are many, and otherwise one at a time.
void Cascade::forward_block(const QueryBlock& block, const uint16_t* gaps) {
    if (block.is_dense(count_bits(block.rows))) {
        queue_coarse_block(block);
    } else {
        forward_each_row(block, gaps);
    }
}

// Sends each row to its next stage. In a run without sketches, a row becomes a candidate at once,
// with the gap of its summary as its bound. Only that case reads `gaps`.
void Cascade::forward_each_row(const QueryBlock& block, const uint16_t* gaps) {
    const Run& run = *block.source->run;
    const Query& query = *block.state->query;
    for (uint64_t rows = block.rows; rows; rows &= rows - 1) {
        const size_t i = lowest_bit(rows);
        const QueryRow row{block.state, block.source, block.block * kBlock + i};
        if (!run.coarse) {
            const double gap = std::sqrt(double(gaps[i])) * shape_.step;
            const bool gap_is_a_bound = !query.band || shape_.normalize;
            add_candidate(row,
                          gap_is_a_bound ? query.to_distance(gap, moments_of(row), kRoundDown) : 0);
            continue;
        }
        prefetch_sketch(row, run.coarse);  // The fine test needs this half too.
        if (block.state->use_coarse) {
            coarse_row_queue_.push(row, [&](const QueryRow& oldest) { test_coarse_row(oldest); });
        } else {
            queue_fine(row);
        }
    }
}

Moments Cascade::moments_of(const QueryRow& row) const {
    const Run& run = *row.source->run;
    return shape_.normalize ? Moments{0, 1} : *run.checked(run.moments + row.row);
}

const uint8_t* Cascade::checked_sketch(const QueryRow& row, const uint8_t* column) const {
    const size_t bytes = shape_.sketch_bytes();
    return row.source->run->checked(column + row.row * bytes, bytes);
}

const uint8_t* Cascade::checked_sketches(const QueryBlock& block, const uint8_t* column) const {
    const Run& run = *block.source->run;
    const size_t first_row = block.block * kBlock;
    const size_t bytes = shape_.sketch_bytes();
    return run.checked(column + first_row * bytes, std::min(kBlock, run.rows - first_row) * bytes);
}

void Cascade::prefetch_sketch(const QueryRow& row, const uint8_t* column) {
    const size_t bytes = shape_.sketch_bytes();
    prefetch(column + row.row * bytes, bytes);
    request_sketches(*row.source, column, row.row, 1);
}

// Starts reading some rows of one half of the sketches, if they may be on the disk.
void Cascade::request_sketches(const SearchSource& source, const uint8_t* column, size_t first_row,
                               size_t count) {
    if (source.on_disk.sketches) {
        const size_t bytes = shape_.sketch_bytes();
        ReadAhead& reads = column == source.run->coarse ? coarse_reads_ : fine_reads_;
        reads.request(column + first_row * bytes, count * bytes,
                      {column, source.run->rows * bytes});
    }
}

// The coarse sketch rules a row out by its angle to the query.
void Cascade::test_coarse_row(const QueryRow& row) {
    row.state->refresh_thresholds();
    if (std::isinf(row.state->limit)) {
        queue_fine(row);  // Nothing can be ruled out yet.
        return;
    }
    const Cone cone =
        shape_.normalize ? row.state->cone : row.query().cone(row.query().reach(moments_of(row)));
    const uint8_t* coarse = checked_sketch(row, row.source->run->coarse);
    const auto header = read_as<CoarseHeader>(coarse);
    const float dot = float(loops_.plane_dot(coarse + sizeof header, shape_.plane, cone.steps));
    if (!cone.excludes(header.base, header.scale, header.along, header.across, dot)) {
        queue_fine(row);
    }
}

// The test of the previous block prefetches the sketches of this one as it goes.
void Cascade::queue_coarse_block(const QueryBlock& block) {
    const size_t bytes = shape_.sketch_bytes();
    const SketchRows sketches{block.source->run->coarse + block.block * kBlock * bytes, block.rows};
    const size_t rows_through_last = kBlock - __builtin_clzll(block.rows);
    request_sketches(*block.source, block.source->run->coarse, block.block * kBlock,
                     rows_through_last);
    coarse_block_queue_.push(
        block, [&](const QueryBlock& previous) { test_coarse_block(previous, sketches); });
}

void Cascade::test_coarse_block(const QueryBlock& block, SketchRows to_prefetch) {
    block.state->refresh_thresholds();
    const SketchRows coarse{checked_sketches(block, block.source->run->coarse), block.rows};
    const uint64_t rows =
        loops_.coarse_in_cone(coarse, to_prefetch, shape_.plane, block.state->cone);
    queue_fine(QueryBlock{block.state, block.source, block.block, rows});
}

// Tests the sketches of one block for `count` queries, each of which has many rows left. The time
// goes into arithmetic here, which leaves memory free to load what may be needed next.
void Cascade::test_sketches_for_many_queries(QueryBlock* blocks, size_t count) {
    const Run& run = *blocks->source->run;
    const size_t first_row = blocks->block * kBlock;
    const size_t row_count = std::min(kBlock, run.rows - first_row);
    const size_t block_bytes = row_count * shape_.sketch_bytes();
    request_sketches(*blocks->source, run.coarse, first_row, row_count);
    const uint8_t* coarse = checked_sketches(*blocks, run.coarse);
    const uint8_t* fine = run.fine + first_row * shape_.sketch_bytes();
    transposed_coarse_.resize(sizeof(CoarseHeader) + 2 * shape_.plane);
    loops_.transpose_coarse(coarse, row_count, shape_.plane, transposed_coarse_[0].bytes);
    size_t prefetched = 0;
    size_t passed = 0;
    for (QueryBlock* block = blocks; block < blocks + count; ++block) {
        block->state->refresh_thresholds();
        block->rows &= loops_.transposed_coarse_in_cone(transposed_coarse_[0].bytes, shape_.plane,
                                                        block->state->cone);
        passed += count_bits(block->rows);
        // Load a little more of this block's fine sketches, and of the next block's coarse ones.
        const size_t prefetch_end = std::min(block_bytes, prefetched + 4 * kCacheLine);
        for (; prefetched < prefetch_end; prefetched += kCacheLine) {
            __builtin_prefetch(fine + prefetched, 0, 2);
            __builtin_prefetch(coarse + block_bytes + prefetched, 0, 2);
        }
    }
    // If many rows remain, a vector pass over the fine sketches thins them out before test_fine.
    const bool test_fine_as_block = passed >= kBlock / 2;
    if (test_fine_as_block) {
        request_sketches(*blocks->source, run.fine, first_row, row_count);
        checked_sketches(*blocks, run.fine);
    }
    for (QueryBlock* block = blocks; block < blocks + count; ++block) {
        const QueryState& state = *block->state;
        if (test_fine_as_block && block->rows) {
            block->rows = loops_.fine_within_reach({coarse, block->rows}, fine, shape_.plane,
                                                   state.query->probe, state.sketch_reach);
        }
        queue_fine(*block);
    }
}

void Cascade::queue_fine(const QueryBlock& block) {
    for (uint64_t rows = block.rows; rows; rows &= rows - 1) {
        queue_fine(QueryRow{block.state, block.source, block.block * kBlock + lowest_bit(rows)});
    }
}

void Cascade::queue_fine(const QueryRow& row) {
    prefetch_sketch(row, row.source->run->fine);
    fine_queue_.push(row, [&](const QueryRow& oldest) { test_fine(oldest); });
}

// The two halves of a sketch give a rounded series, and how far it is from the true one. By the
// triangle inequality, that bounds the distance from below and, without DTW, also from above.
void Cascade::test_fine(const QueryRow& row) {
    Query& query = row.query();
    const uint8_t* coarse = checked_sketch(row, row.source->run->coarse);
    const uint8_t* fine = checked_sketch(row, row.source->run->fine);
    const auto header = read_as<FineHeader>(fine);
    const Moments moments = moments_of(row);
    if (query.band) {
        // LB_Keogh is a distance to a box, so rounding moves it by no more than the series moves.
        loops_.decode_sketch(coarse, fine, shape_.points, shape_.plane, moments, distances_.row());
        const double squared_gap = loops_.squared_lb_keogh(distances_.row(), query.low.data(),
                                                           query.high.data(), shape_.points);
        const double error =
            moments.deviation * header.error + 1e-14 * std::abs(moments.mean) * shape_.points;
        add_candidate(row, std::sqrt(squared_gap) - error);
        return;
    }
    const Probe& probe = query.probe;
    const int64_t dot =
        loops_.sketch_dot(coarse + sizeof header, fine + sizeof header, shape_.plane, probe.steps);
    const double squared_estimate = probe.estimate(header, float(dot));
    const double error = double(probe.error) + header.error;
    // Most rows fail this first test, which needs no square root.
    const double max_estimate = row.state->sketch_reach * 1.00001 + error;
    if (squared_estimate - probe.slack > max_estimate * max_estimate) {
        return;
    }
    const double nearest = std::sqrt(std::max(0.0, squared_estimate - probe.slack)) - error;
    const double lower_bound = query.to_distance(std::max(0.0, nearest), moments, kRoundDown);
    if (lower_bound > query.best.limit()) {
        return;
    }
    // An upper bound counts only for a row that skip_flat will not leave out. If the index
    // normalises, a row with a flat channel has a coarse scale of zero.
    const bool gives_upper_bound =
        !query.skip_flat || (shape_.normalize && read_as<CoarseHeader>(coarse).scale > 0);
    if (gives_upper_bound) {
        const double farthest = std::sqrt(squared_estimate + probe.slack) + error;
        query.best.add_upper_bound(query.to_distance(farthest, moments, kRoundUp));
    }
    add_candidate(row, lower_bound, gives_upper_bound);
}

}  // namespace coconut
