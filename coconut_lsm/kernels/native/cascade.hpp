// One thread's share of a search: blocks go in, and hits reach the queries' best-so-far.
//
//     fitted terms -> summary -> coarse sketch -> fine sketch -> series -> DTW
//
// A stage is skipped where the run lacks it, or where the next one is cheaper for so few rows.
// Work waits in a short queue before each stage, while its bytes are prefetched.
#pragma once

#include <array>
#include <deque>
#include <memory>
#include <vector>

#include "distances.hpp"

namespace coconut {

struct Range {
    int64_t low = INT64_MIN, high = INT64_MAX;  // inclusive

    bool all() const { return low == INT64_MIN && high == INT64_MAX; }
};

// A run, and which of its rows a search may return.
struct FilteredRun {
    const Run* run;
    const uint8_t* excluded;  // a bit a row, padded to whole blocks; may be null
    Range times, sequences;
    size_t index;
    const uint64_t* listed = nullptr;  // if set, the only rows to visit, in ascending order
    size_t listed_count = 0;

    size_t swept_groups() const { return listed ? 0 : run->groups(); }
};

struct Counts {
    size_t leaves = 0, passed_envelope = 0, passed_summary = 0, passed_sketch = 0, series_read = 0;
};

inline void prefetch(const uint8_t* at, size_t bytes) {
    bytes = std::min<size_t>(bytes, 1024);
    for (size_t line = 0; line < bytes; line += 64) {
        __builtin_prefetch(at + line);
    }
    __builtin_prefetch(at + bytes - 1);
}

inline size_t count_bits(uint64_t mask) {
    if (!mask || !~mask) {
        return mask ? 64 : 0;
    }
    mask -= mask >> 1 & 0x5555555555555555;
    mask = (mask & 0x3333333333333333) + (mask >> 2 & 0x3333333333333333);
    return ((mask + (mask >> 4)) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101 >> 56;
}

template <class T, size_t N>
class Queue {
public:
    bool full() const { return end_ - begin_ == N; }
    template <class Stage>
    void push(const T& item, Stage stage) {
        if (full()) {
            stage(items_[begin_++ % N]);
        }
        items_[end_++ % N] = item;
    }
    template <class Stage>
    void drain(Stage stage) {
        while (begin_ < end_) {
            stage(items_[begin_++ % N]);
        }
    }

private:
    std::array<T, N> items_;
    size_t begin_ = 0, end_ = 0;
};

// Which of the queries in hand want a block.
struct QuerySet {
    static constexpr size_t kMost = 128;
    uint64_t bits[kMost / 64];

    void add(size_t q) { bits[q / 64] |= uint64_t(1) << q % 64; }
    bool has(size_t q) const { return bits[q / 64] >> q % 64 & 1; }
    size_t size() const { return count_bits(bits[0]) + count_bits(bits[1]); }
    template <class Visit>
    __attribute__((always_inline)) void each(Visit visit) const {
        for (size_t word = 0; word < kMost / 64; ++word) {
            for (uint64_t left = bits[word]; left; left &= left - 1) {
                visit(word * 64 + __builtin_ctzll(left));
            }
        }
    }
    static QuerySet only(size_t q) {
        QuerySet one{};
        return one.add(q), one;
    }
};

struct GaveUp {};

class alignas(64) Cascade {
public:
    // It throws GaveUp once it has done about `budget` nanoseconds of work.
    Cascade(const Shape& shape, const Samples& samples, double budget, CallThreads& call)
        : shape_(shape), samples_(samples), budget_(budget), loops_(shape.loops), call_(call) {}

    void begin(std::deque<Query>& queries);
    void visit(const QuerySet& wanting, const FilteredRun& source, size_t block,
               uint64_t rows = ~uint64_t(0));
    void finish();
    void poll();

    Counts counts;

private:
    static constexpr size_t kDense = 12;  // rows of a block that make it worth one pass over them

    // A query's best-so-far in the units of each stage, worked out again only when it has moved.
    struct QueryLimits {
        Query* query;
        double limit = -1, summary_reach = 0;
        float reach = 0;
        uint16_t most_gap = 0;
        Query::Near near{};
        bool use_coarse = false;
        Cone cone{};
        const FilteredRun* copied_from = nullptr;  // the group of copies that was last measured
        int64_t copied_group = -1;
        Hit copied{};
        size_t fruitless = 0;  // blocks in a row whose summaries passed nearly every row
        std::vector<std::unique_ptr<CellTables>> tables{};  // for each run that has needed them

        void catch_up() {
            if (query->best.limit() != limit) {
                work_out();
            }
        }
        void work_out();
    };
    struct Block {
        QuerySet wanting;
        const FilteredRun* source;
        size_t block;
        uint64_t rows;
        size_t uncounted = 0;  // how many of them no earlier stage has counted
    };
    struct BlockRows {  // one query's rows of a block
        QueryLimits* limits;
        const FilteredRun* source;
        size_t block;
        uint64_t rows;

        bool is_dense(size_t count) const {
            return source->run->coarse && limits->use_coarse && count >= kDense;
        }
    };
    struct SlicedRows : BlockRows {
        CellTables* tables;
        size_t edition;
        uint8_t sums[kBlock];  // over the slices so far
    };
    struct Row {
        QueryLimits* limits;
        const FilteredRun* source;
        size_t row;

        Query& query() const { return *limits->query; }
    };
    struct Candidate : Row {
        double bound;
        Run::Place place;
    };

    // In cascade_fitted.cpp.
    bool has_slices(const Run& run) const { return run.fitted.slices && !limits_[0].query->band; }
    CellTables* tables_for(QueryLimits& limits, const FilteredRun& source);
    void queue_first_slices(const Block& block);
    void test_first_slices(const Block& at, size_t ahead);
    bool queue_after_summaries(const BlockRows& block);
    void test_slices(SlicedRows& at, size_t ahead, size_t first, size_t end, bool may_wait);
    void queue_slice(SlicedRows& at, size_t slice);
    void resume(SlicedRows& at, size_t slice);
    void pass_fitted(const BlockRows& block);
    void drain_slices();

    void queue_summaries(const QuerySet& wanting, const FilteredRun& source, size_t block,
                         uint64_t rows, size_t uncounted) {
        const uint8_t* codes = source.run->codes + block * kBlock * shape_.segments;
        if (!blocks_.full()) {
            prefetch(codes, kBlock * shape_.segments);
        }
        blocks_.push({wanting, &source, block, rows, uncounted},
                     [&](const Block& at) { test_summaries(at, codes); });
    }
    void pass_block(const BlockRows& block, const uint16_t* gaps);
    void test_summaries(const Block& at, const uint8_t* ahead);
    uint64_t in_ranges(const BlockRows& block) const;
    uint64_t filtered(const BlockRows& block, const uint8_t* codes, const uint16_t* gaps);
    void pass_rows(const BlockRows& block, const uint16_t* gaps);
    void test_coarse(const Row& at);
    void queue_coarse_block(const BlockRows& block);
    void test_coarse_block(const BlockRows& block, SketchRows ahead);
    void test_crowded_block(BlockRows* blocks, size_t count);
    void queue_fine(const BlockRows& block);
    void queue_fine(const Row& at);
    void test_fine(const Row& at);
    void keep(const Row& at, double bound);
    void read_candidates();
    void offer_copies(const BlockRows& block, const Copies& copies);
    void measure(const Candidate& at);
    void warp_lanes();
    void offer(const Row& at, double distance, bool flat);

    Moments moments(const Row& at) const;
    void fetch(const Row& at, const uint8_t* column) const;
    const uint8_t* half(const Row& at, const uint8_t* column) const;
    const uint8_t* halves(const BlockRows& block, const uint8_t* column) const;

    const Shape& shape_;
    const Samples& samples_;
    const double budget_;
    const Loops& loops_;
    CallThreads& call_;
    std::vector<QueryLimits> limits_;
    Queue<Block, 4> first_slices_;
    std::array<Queue<SlicedRows, 4>, kMostSlices> slices_;
    Queue<Block, 4> blocks_;
    Queue<BlockRows, 1> dense_;
    Queue<Row, 16> coarse_, fine_;
    std::vector<Candidate> candidates_;
    size_t summaries_swept_ = 0, slices_swept_ = 0;  // of a block, for each query
    size_t patience_ = 32;                           // candidates gathered before they are read
    Distances<Row> distances_{shape_, call_};
    struct alignas(64) Line {
        uint8_t bytes[kBlock];
    };
    std::vector<Line> transposed_codes_, transposed_coarse_;
    Hit* measured_ = nullptr;  // if set, a row's distance goes here, and not to the best-so-far
};

}  // namespace coconut
