// A run as the kernels see it: pointers into its columns, which docs/design/formats.md describes.
#pragma once

#include <cmath>
#include <cstdint>
#include <vector>

#include "page_cache.hpp"
#include "samples.hpp"
#include "shape.hpp"

namespace coconut {

// Tells whether the rows of a block are copies, which all lie at one distance from any query.
struct Copies {
    // Blocks that are copies of each other share a group. It is -1 if this block's rows differ.
    int64_t group;
    int64_t least_id;
};

constexpr size_t kMaxFittedPoints = 4096;
constexpr size_t kCpuCacheBytes = 32 << 20;  // A typical size of the last level.

// The columns of the fitted stage. A run that lacks the stage has no slices.
struct FittedColumns {
    size_t slices = 0;
    const int16_t* basis = nullptr;  // [slices][kTerms][2 * plane]
    const float* edges = nullptr;    // [slices][kCells][kCells - 1], ascending.
    const float* error = nullptr;    // No bounded row is farther than this from its sketch.
    const uint8_t* cells = nullptr;  // [slices][blocks][kSliceBytes]
};

// The columns of the details. In a run that lacks them, `bytes` is zero.
struct DetailColumns {
    size_t bytes = 0;                    // Per row.
    const int16_t* basis = nullptr;      // [segments, then terms][2 * plane]
    const float* cell_widths = nullptr;  // One per term.
    const uint8_t* rows = nullptr;
};

struct Run : Pages {
    size_t blocks() const { return (rows + kBlock - 1) / kBlock; }
    size_t groups() const { return (blocks() + kBlock - 1) / kBlock; }
    bool holds_windows() const { return !values.data && !locations; }
    bool is_fitted() const { return fitted.slices > 0; }
    const uint8_t* cells(size_t slice, size_t block) const {
        return fitted.cells + (slice * blocks() + block) * kSliceBytes;
    }

    // Where the values of a row lie. Their checksum has not been verified yet.
    struct StoredValues {
        const uint8_t* data;
        unsigned dtype;
        // For a series, the store that holds it, or -1 if it is in the run's own file. For a
        // window, the run of samples that holds all of it, or -1 if it spans several extents.
        int64_t store;
    };
    StoredValues locate(const Shape& shape, const Samples& samples, size_t row) const;

    // Verifies the values that `locate` found, and writes them to `out` as a padded float64 row.
    void read(const Shape& shape, const Samples& samples, size_t row, StoredValues stored,
              double* out) const;

    // Returns the last leaf whose fence is not above the key, or else the first leaf.
    size_t leaf_for_key(uint64_t key) const;

    struct RowRange {
        size_t begin, end;
    };
    RowRange rows_of_leaf(size_t leaf) const;

    size_t rows = 0;
    size_t leaves = 0;
    bool leaves_are_blocks = false;

    // A column that the run lacks is null. Read the others only through `checked`.
    const uint8_t* codes = nullptr;      // [block][segment][row]
    const uint8_t* envelopes = nullptr;  // [group][least, greatest][segment][block]
    const uint8_t* coarse = nullptr;     // [row][sketch_bytes]
    const uint8_t* fine = nullptr;       // [row][sketch_bytes]
    const uint64_t* fences = nullptr;    // The first key of each leaf.
    const uint64_t* locations = nullptr;
    const int64_t* leaf_starts = nullptr;  // The first row of each leaf, and then `rows`.
    const int64_t* ids = nullptr;
    const int64_t* times = nullptr;
    const int64_t* sequences = nullptr;
    const uint32_t* checks = nullptr;  // The checksum of each row's values in its store.
    const Moments* moments = nullptr;
    const Copies* copies = nullptr;  // One per block.
    FittedColumns fitted;
    DetailColumns details;

    // The values of the rows are in one of three places. They are in `values` if that is set, or
    // else in the `stores` if `locations` is set. Otherwise the rows are windows of the samples.
    Span values;
    unsigned dtype = 0;  // The dtype of `values`.
    std::vector<Span> stores;

    // How much of each part is in the page cache. read_plan.hpp uses these.
    Residency cached_tier, cached_sketches, cached_series;
    bool has_few_sketches = false;  // Whether they are in a file, and fit in a CPU's cache.
    mutable std::atomic<SteadyTime> next_tier_load{SteadyTime{}};
};

}  // namespace coconut
