// A run as the kernels see it. docs/design/formats.md describes the columns.
#pragma once

#include <cmath>
#include <cstdint>
#include <vector>

#include "loops.hpp"
#include "pages.hpp"

namespace coconut {

constexpr int kOffsetBits = 40;  // of a location, and of a window's id

// What an index's series and summaries look like.
struct Shape {
    Shape(const Loops& loops, const double* basis, size_t segments, size_t length, bool normalize);

    size_t padded() const { return 2 * plane; }
    size_t sketch_bytes() const { return sizeof(Terms) + plane; }
    const double* row(size_t segment) const { return &basis[segment * length]; }
    void encode(const double* normalized, uint8_t* codes) const;

    const Loops& loops;
    size_t segments, length, plane;
    bool normalize;
    double step;                      // of the grid that codes lie on
    std::vector<double> basis, sums;  // orthonormal rows, and the sum of each
    std::vector<size_t> first, last;  // each row is zero outside [first, last)
};

struct Strip {
    int64_t first, count, start;  // the id of its first sample, its size, its place in `samples`
};

// Of a block whose rows all lie at one distance from any query.
struct Copies {
    int64_t group;  // shared by blocks that are copies of each other; -1 if this block's rows differ
    int64_t least_id;
};

struct Run : Pages {
    size_t blocks() const { return (rows + kBlock - 1) / kBlock; }
    size_t groups() const { return (blocks() + kBlock - 1) / kBlock; }

    // Where a row's values lie, unchecked; `read` checks them and widens them to float64.
    struct Place {
        const uint8_t* values;
        unsigned dtype;
        int64_t store;
    };
    Place locate(size_t row, size_t length) const;
    void read(const Shape& shape, size_t row, Place place, double* out) const;

    size_t home_leaf(uint64_t key) const;
    void leaf_rows(size_t leaf, size_t& begin, size_t& end) const;

    size_t rows = 0, leaves = 0;
    bool leaves_are_blocks = false;
    const uint8_t *codes = nullptr, *envelopes = nullptr, *coarse = nullptr, *fine = nullptr;
    const uint64_t *fences = nullptr, *locations = nullptr;
    const int64_t *leaf_starts = nullptr, *ids = nullptr, *times = nullptr, *sequences = nullptr;
    const uint32_t* checks = nullptr;
    const Moments* moments = nullptr;
    const Copies* copies = nullptr;  // a block each

    // A row's values are in one of three places: `values` row by row, `values` in strips, or a store.
    Span values;
    unsigned dtype = 0;
    std::vector<Strip> strips;
    std::vector<Span> stores;
};

}  // namespace coconut
