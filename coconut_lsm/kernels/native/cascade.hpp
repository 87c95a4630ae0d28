// The cascade is one thread's share of a search. The fan-out hands it blocks. It passes their rows
// through ever tighter and more expensive lower bounds, and offers those that remain to the
// queries' best-so-far.
//
//     stage           what it reads                         file
//     fitted stage    8 bytes per row and slice             cascade_fitted.cpp
//     summary         one byte per segment                  cascade.cpp
//     details         16 or 32 bytes per row                cascade_details.cpp
//     coarse sketch   the high four bits of each point      cascade.cpp
//     fine sketch     the low four bits as well             cascade.cpp
//     series          the values, for the exact distance    cascade_series.cpp
//
// fitted.hpp explains slices, and loops.hpp defines the forms of the query, such as the Cone.
//
// A stage is skipped if the run lacks its columns, or if so few rows remain that the next stage
// is cheaper.
//
// Each stage has a short queue before it. A method named queue_* prefetches the bytes of an item
// and adds it to the queue. That pushes an older item out, and into the stage's test_* method.
// Work can therefore still be waiting when `visit` returns, and only `flush` completes it.
#pragma once

#include <array>
#include <deque>
#include <memory>
#include <vector>

#include "backoff.hpp"
#include "bit_masks.hpp"
#include "details.hpp"
#include "distances.hpp"
#include "prefetch.hpp"
#include "read_plan.hpp"

namespace coconut {

struct InclusiveRange {
    int64_t low = INT64_MIN;
    int64_t high = INT64_MAX;

    bool is_unbounded() const { return low == INT64_MIN && high == INT64_MAX; }
};

// A run to search, and the filters that its rows must pass.
struct SearchSource {
    const Run* run;
    // One bit per row, padded to whole blocks. It is null if no row is excluded.
    const uint8_t* excluded;
    InclusiveRange times, sequences;
    size_t index;                      // The position of this source in the request.
    const uint64_t* listed = nullptr;  // If set, the only rows to visit, in ascending order.
    size_t listed_count = 0;
    OnDisk on_disk{};

    size_t groups_to_sweep() const { return listed ? 0 : run->groups(); }

    // Returns those of the `rows` of a block that pass the filters on time and on sequence number.
    uint64_t rows_in_ranges(size_t block, uint64_t rows) const;

    // Calls visit(block, rows) for each block that has listed rows.
    template <class Visit>
    void for_each_listed_block(Visit visit) const {
        const uint64_t* const end = listed + listed_count;
        for (const uint64_t* row = listed; row < end;) {
            const size_t block = *row / kBlock;
            uint64_t rows = 0;
            for (; row < end && *row / kBlock == block; ++row) {
                rows |= uint64_t(1) << *row % kBlock;
            }
            visit(block, rows);
        }
    }
};

// The statistics of a search, summed over its queries: SEARCH_COUNTERS in kernels/layout.py.
struct Counts {
    size_t leaves = 0;
    size_t passed_envelope = 0;
    size_t passed_summary = 0;
    size_t passed_sketch = 0;
    size_t series_read = 0;

    void operator+=(const Counts& other) {
        leaves += other.leaves;
        passed_envelope += other.passed_envelope;
        passed_summary += other.passed_summary;
        passed_sketch += other.passed_sketch;
        series_read += other.series_read;
    }
};

struct BudgetExceeded {};

class alignas(64) Cascade {
public:
    // `budget` is this thread's allowance of work, in estimated nanoseconds.
    Cascade(const Shape& shape, const Samples& samples, double budget, CallThreads& threads)
        : shape_(shape),
          samples_(samples),
          budget_(budget),
          loops_(shape.loops),
          threads_(threads) {}

    // Switches to a new batch of queries. No work may be waiting.
    void start_batch(std::deque<Query>& queries);

    // Starts some rows of a block on their way through the stages, for some queries of the batch.
    void visit(const QuerySet& queries, const SearchSource& source, size_t block,
               uint64_t rows = kAllBits);

    // Completes the waiting tests of bounds. The rows that pass them go on waiting to be read.
    void flush_bounds();

    // Completes all the work that is waiting. Every hit has then reached its best-so-far.
    void flush();

    // Throws BudgetExceeded if the budget is spent, and whatever CallThreads::poll throws.
    void poll();

    Counts counts;

private:
    // From this many rows of a block, one vector pass over them is cheaper than a test of each.
    static constexpr size_t kMinDenseRows = 12;
    // Details are tested only when the reach is below this, so that its square fits float32.
    static constexpr double kMaxDetailReach = 1e6;

    // What this thread keeps about one query.
    struct QueryState {
        Query* query;

        // The best-so-far in the units of each stage. query.hpp explains what a reach is.
        double limit = -1;         // The best-so-far from which the fields below were computed.
        double summary_reach = 0;  // For summaries and the fitted stage.
        float sketch_reach = 0;
        uint16_t max_gap = 0;
        Query::PointThresholds point_thresholds{};
        bool use_coarse = false;  // Whether the coarse sketch is worth testing at this reach.
        Cone cone{};

        // The group of copies that was measured last, and the distance that all its rows share.
        const SearchSource* copies_source = nullptr;
        int64_t copies_group = -1;
        Hit copies_hit{};

        StageBackoff summary_backoff{}, detail_backoff{};
        std::vector<std::unique_ptr<DetailQuery>> detail_queries{};  // Per source, made on demand.
        std::vector<std::unique_ptr<CellTables>> cell_tables{};      // Per source, made on demand.

        // Recomputes the thresholds if any thread has lowered the best-so-far.
        void refresh_thresholds() {
            if (query->best.limit() != limit) {
                compute_thresholds();
            }
        }
        void compute_thresholds();
    };

    // The items that move through the stages. In each, `rows` is a mask of the rows still in play.

    // Rows of a block that several queries are to test.
    struct SharedBlock {
        QuerySet queries;
        const SearchSource* source;
        size_t block;
        uint64_t rows;
        size_t uncounted_rows = 0;  // How many rows are yet to be added to counts.passed_envelope.
    };
    // Rows of a block that one query is to test.
    struct QueryBlock {
        QueryState* state;
        const SearchSource* source;
        size_t block;
        uint64_t rows;

        // Whether the coarse sketches of `count` rows should be tested in one pass.
        bool is_dense(size_t count) const {
            return source->run->coarse && state->use_coarse && count >= kMinDenseRows;
        }
    };
    // A QueryBlock that is part of the way through the slices of the fitted stage.
    struct FittedBlock : QueryBlock {
        CellTables* tables;
        size_t tables_version;  // The version of the tables with which `sums` were computed.
        uint8_t sums[kBlock];   // For each row, its squared gaps over the slices so far.
    };
    // One row that one query is to test.
    struct QueryRow {
        QueryState* state;
        const SearchSource* source;
        size_t row;

        Query& query() const { return *state->query; }
    };
    // A row that has passed every bound, and waits for its series to be read.
    struct Candidate : QueryRow {
        double lower_bound;
        bool gave_upper_bound;     // Whether its sketch has already lowered the best-so-far.
        Run::StoredValues values;  // Set just before the series is requested.
    };

    // A row whose exact distance is known, and whose id has not been read from the disk yet.
    struct UnnamedHit : QueryRow {
        double distance;
        bool flat;
    };

    // The fitted stage, in cascade_fitted.cpp. DTW does not use it.
    bool uses_fitted_stage(const Run& run) const {
        return run.is_fitted() && !states_[0].query->band;
    }
    CellTables* tables_if_worthwhile(QueryState& state, const SearchSource& source);
    void queue_first_slices(const SharedBlock& block);
    void test_first_slices(const SharedBlock& block, size_t block_to_prefetch);
    bool try_queue_fitted_after_summaries(const QueryBlock& block);
    void test_slices(FittedBlock& block, size_t block_to_prefetch, size_t first, size_t end,
                     bool may_queue);
    void queue_slice(FittedBlock& block, size_t slice);
    void test_queued_slice(FittedBlock& block, size_t slice);
    void forward_from_fitted_stage(const QueryBlock& block);
    void drain_slices();

    // Summaries and filters, in cascade.cpp.
    void queue_summaries(const QuerySet& queries, const SearchSource& source, size_t block,
                         uint64_t rows, size_t uncounted_rows) {
        const uint8_t* codes = source.run->codes + block * kBlock * shape_.segments;
        // If the queue is full, the test of the oldest block prefetches these codes as it goes.
        if (!summary_queue_.full()) {
            prefetch(codes, kBlock * shape_.segments);
        }
        summary_queue_.push({queries, &source, block, rows, uncounted_rows},
                            [&](const SharedBlock& oldest) { test_summaries(oldest, codes); });
    }
    void test_summaries(const SharedBlock& shared, const uint8_t* codes_to_prefetch);
    uint64_t rows_passing_filters_and_moments(const QueryBlock& block, const uint8_t* codes,
                                              const uint16_t* gaps);
    void forward_block(const QueryBlock& block, const uint16_t* gaps);
    void forward_each_row(const QueryBlock& block, const uint16_t* gaps);

    // Details, in cascade_details.cpp. DTW does not use them.
    bool try_queue_details(const QueryBlock& block, size_t row_count);
    const DetailQuery& detail_query(QueryState& state, const SearchSource& source);
    void test_details(const QueryBlock& block);

    // Sketches, in cascade.cpp. A `column` is a run's `coarse` or `fine`.
    void test_coarse_row(const QueryRow& row);
    void queue_coarse_block(const QueryBlock& block);
    void test_coarse_block(const QueryBlock& block, SketchRows to_prefetch);
    void test_sketches_for_many_queries(QueryBlock* blocks, size_t count);
    void queue_fine(const QueryBlock& block);
    void queue_fine(const QueryRow& row);
    void test_fine(const QueryRow& row);
    Moments moments_of(const QueryRow& row) const;
    void prefetch_sketch(const QueryRow& row, const uint8_t* column);
    void request_sketches(const SearchSource& source, const uint8_t* column, size_t first_row,
                          size_t count);
    const uint8_t* checked_sketch(const QueryRow& row, const uint8_t* column) const;
    const uint8_t* checked_sketches(const QueryBlock& block, const uint8_t* column) const;

    // Series, in cascade_series.cpp.
    void add_candidate(const QueryRow& row, double lower_bound, bool gave_upper_bound = false);
    void add_candidate_from_details(const QueryRow& row, double lower_bound, double estimate);
    void finish_early_reads();
    void drop_distant_candidates();
    void read_candidates();
    void request_series(const Candidate& candidate);
    void measure_if_wanted(const Candidate& candidate);
    void offer_copies(const QueryBlock& block, const Copies& copies);
    void measure(const Candidate& candidate);
    void flush_dtw();
    void offer(const Candidate& candidate, double distance, bool flat);
    void offer_unnamed_hits();

    const Shape& shape_;
    const Samples& samples_;
    const double budget_;
    const Loops& loops_;
    CallThreads& threads_;
    std::vector<QueryState> states_;  // One per query of the batch.

    DelayQueue<SharedBlock, 4> first_slices_queue_;
    std::array<DelayQueue<FittedBlock, 4>, kMostSlices> slice_queues_;
    DelayQueue<SharedBlock, 4> summary_queue_;
    DelayQueue<QueryBlock, 8> detail_queue_;
    DelayQueue<QueryBlock, 1> coarse_block_queue_;
    DelayQueue<QueryRow, 16> coarse_row_queue_, fine_queue_;
    std::vector<Candidate> candidates_;

    // For runs that are on the disk.
    DelayQueue<Candidate, 16> early_reads_;
    size_t last_early_read_ = 0;  // The value of `summary_tests_` when one was last queued.
    std::vector<UnnamedHit> unnamed_hits_;
    ReadAhead coarse_reads_, fine_reads_, series_reads_;

    // For the budget: how often a query has tested the summaries, or one slice, of a block.
    size_t summary_tests_ = 0;
    size_t slice_tests_ = 0;
    size_t candidates_per_read_ = 32;  // It grows as the search goes on; see add_candidate.
    Distances<Candidate> distances_{shape_, threads_};

    // Room for one block in the layout that suits many queries.
    struct alignas(64) Line {
        uint8_t bytes[kBlock];
    };
    std::vector<Line> transposed_codes_, transposed_coarse_;

    Hit* captured_hit_ = nullptr;  // If set, `offer` writes here, and not to the best-so-far.
};

}  // namespace coconut
