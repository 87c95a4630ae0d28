// A run as the kernels see it. docs/design/formats.md describes the columns.
#pragma once

#include <cmath>
#include <cstdint>
#include <vector>

#include "samples.hpp"
#include "shape.hpp"

namespace coconut {

// Of a block whose rows all lie at one distance from any query.
struct Copies {
    int64_t
        group;  // shared by blocks that are copies of each other; -1 if this block's rows differ
    int64_t least_id;
};

constexpr size_t kMostFittedPoints = 4096;

// The columns of the fitted stage, which a run has where they pay.
struct Fitted {
    size_t slices = 0;
    const int16_t* basis = nullptr;  // [slices][kTerms][2 * plane]
    const float* edges = nullptr;    // [slices][kCells][kCells - 1], ascending
    const float* error = nullptr;    // no bounded row is farther than this from its sketch
    const uint8_t* cells = nullptr;  // [slices][blocks][kSliceBytes]
};

struct Run : Pages {
    size_t blocks() const { return (rows + kBlock - 1) / kBlock; }
    size_t groups() const { return (blocks() + kBlock - 1) / kBlock; }
    const uint8_t* cells(size_t slice, size_t block) const {
        return fitted.cells + (slice * blocks() + block) * kSliceBytes;
    }

    // Where a row's values lie, unchecked; `read` checks them and widens them to float64.
    struct Place {
        const uint8_t* values;
        unsigned dtype;
        int64_t store;  // for a window, which run of samples holds all of it, or -1
    };
    Place locate(const Shape& shape, const Samples& samples, size_t row) const;
    void read(const Shape& shape, const Samples& samples, size_t row, Place place,
              double* out) const;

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
    Fitted fitted;

    // A row's values are in one of three places: `values`, a store, or for a window, the samples.
    Span values;
    unsigned dtype = 0;
    std::vector<Span> stores;
};

}  // namespace coconut
