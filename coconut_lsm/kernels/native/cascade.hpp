// One thread's share of a search: blocks go in, and hits reach the queries' best-so-far.
//
//     summary -> coarse sketch -> fine sketch -> series -> DTW
//
// Work waits in a short queue before each stage, while its bytes are prefetched.
#pragma once

#include <array>
#include <vector>

#include "pool.hpp"
#include "query.hpp"

namespace coconut {

struct Range {
    int64_t low = INT64_MIN, high = INT64_MAX;  // inclusive

    bool all() const { return low == INT64_MIN && high == INT64_MAX; }
};

// A run, and which of its rows a search may return.
struct Target {
    const Part* part;
    const uint8_t* excluded;  // a bit a row, padded to whole blocks; may be null
    Range times, sequences;
    size_t index;
};

struct Counts {
    size_t leaves = 0, passed_envelope = 0, passed_summary = 0, passed_sketch = 0, series_read = 0;
};

template <class T, size_t N>
class Queue {
public:
    template <class Stage>
    void push(const T& item, Stage stage) {
        if (end_ - begin_ == N) stage(items_[begin_++ % N]);
        items_[end_++ % N] = item;
    }
    template <class Stage>
    void drain(Stage stage) {
        while (begin_ < end_) stage(items_[begin_++ % N]);
    }

private:
    std::array<T, N> items_;
    size_t begin_ = 0, end_ = 0;
};

class alignas(64) Cascade {
public:
    Cascade(const Shape& shape, Team& team) : shape_(shape), loops_(shape.loops), team_(team) {}

    void visit(Query& query, const Target& target, size_t block, uint64_t rows);
    void finish();

    Counts counts;

private:
    struct Block {
        Query* query;
        const Target* target;
        size_t block;
        uint64_t rows;
    };
    struct Row {
        Query* query;
        const Target* target;
        size_t row;
    };
    struct Candidate : Row {
        double bound;
        Part::Place place;
    };

    void test_summaries(const Block& at);
    uint64_t test_moments(const Block& at, const uint8_t* codes, const uint16_t* gaps, uint64_t rows);
    void test_coarse(const Row& at);
    uint64_t test_coarse_block(const Block& at, uint64_t rows, size_t count, const Cone& cone);
    void queue_fine(const Row& at);
    void test_fine(const Row& at);
    void keep(const Row& at, double bound);
    void read_candidates();
    void measure(const Candidate& at);
    void warp_lanes();
    void offer(const Row& at, double square);

    Moments moments(const Row& at) const;
    void fetch(const Row& at, const uint8_t* column) const;
    const uint8_t* half(const Row& at, const uint8_t* column) const;

    const Shape& shape_;
    const Loops& loops_;
    Team& team_;
    Queue<Block, 2> blocks_;
    Queue<Row, 16> coarse_, fine_;
    std::vector<Candidate> candidates_;
    size_t patience_ = 32;  // candidates gathered before they are read
    std::vector<double> series_ = std::vector<double>(shape_.padded());
    const uint8_t *last_codes_ = nullptr, *last_coarse_ = nullptr;
    size_t coarse_reads_ = 0;
    size_t fruitless_ = 0;  // blocks in a row whose summaries passed nearly every row
    struct alignas(64) Line {
        uint8_t bytes[kBlock];
    };
    std::vector<Line> spread_;
    std::vector<Row> lanes_;
    std::vector<double> lane_series_, lane_ahead_, cells_;
};

}  // namespace coconut
