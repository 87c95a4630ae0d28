// The fitted stage gives lower bounds from a basis that was fitted to a run's own rows.
// docs/design/fitted.md explains when a run has it.
//
// A term is a row's coefficient on one vector of the basis. The rest is the norm of what the terms
// so far leave out. With terms t and rests r of a query q and a row x, and any orthonormal basis,
//
//     distance^2 >= |tq - tx|^2 + (rq - rx)^2
//
// A slice is 15 terms and then the rest. For each of these numbers, a row stores only which of 16
// cells it lies in. A query computes its squared gap to every cell once, as a table of bytes. The
// bound of a row is then a sum of table lookups.
//
// The wider the gap to a cell, the more the cell's width weakens the bound. When the reach is wide,
// the rows at that reach lie nearer to a longer query in the same direction. The tables are
// therefore made for c q, where the stretch c is at least 1. That changes only the threshold, since
//
//     |x - c q|^2 = c |x - q|^2 + (1 - c) |x|^2 + (c^2 - c) |q|^2
//
// and |x|^2 is the number of points for every normalised row. A row with a flat channel has another
// norm. It is marked as unbounded, and always passes.
#pragma once

#include <algorithm>
#include <vector>

#include "backoff.hpp"
#include "run.hpp"

namespace coconut {

constexpr double kBasisUnit = 32767;  // A basis is stored as int16, multiplied by this.

// Rounding leaves a stored basis up to 0.0004 from orthonormal, which its writer checks. That can
// change any squared norm by the same share. The remaining 0.00008 covers the rounding of a
// sketch's header to float32.
constexpr double kSkew = 0.00048;

// A sketched point is base + scale * step. A term is therefore the base times the sum of the basis
// vector, plus the scale times the integer dot product of the vector with the steps. These two
// functions prepare that, for the fitted stage and for details.

// Returns the sum of the entries of each of `count` stored vectors.
std::vector<double> basis_sums(const Shape& shape, const int16_t* basis, size_t count);

// Unpacks 1 to kBlock sketches into `steps`, as [kBlock][point]. The last row fills a short block.
SketchedBlock unpack_sketches(const Shape& shape, const uint8_t* coarse, const uint8_t* fine,
                              size_t rows, int16_t* steps);

// Computes the cells of rows from their sketches, when a run is written or verified.
class FittedEncoder {
public:
    FittedEncoder(const Shape& shape, const FittedColumns& fitted);

    // Encodes one block of 1 to kBlock rows. Slice s is written to out + s * stride.
    void encode(const uint8_t* coarse, const uint8_t* fine, size_t rows, uint8_t* out,
                size_t stride);

private:
    const Shape& shape_;
    const FittedColumns& fitted_;
    std::vector<double> vector_sums_;    // The sum of the entries of each basis vector.
    std::vector<int16_t> sketch_steps_;  // [row][point]: the block's sketches, unpacked.
};

// A normalised query, rounded to int16 so that it can be multiplied with a stored basis.
struct FittedProbe {
    // `varied_channels` is the number of the query's channels that are not flat.
    void prepare(const std::vector<double>& normalized, const Shape& shape, size_t varied_channels);

    std::vector<int16_t> steps;  // A point is about scale * step.
    double scale = 0;
    double rounded_square = 0;  // The squared norm of the rounded query.
    double error = 0;           // The rounded query is at most this far from the true one.
    double true_square = 0;     // The squared norm of the true query.
};

// One query's tables for one run, as one thread uses them. The tables of a slice are built when a
// block first needs them.
class CellTables {
public:
    CellTables(const Shape& shape, const FittedProbe& probe, const Run& run);

    // Sets the normalised distance beyond which rows are ruled out. Call this before `test`.
    void set_reach(double reach) {
        if (reach != reach_) {
            change_reach(reach);
        }
    }

    // Tests the slices [first, end) of a block, and clears the bits of the `rows` that they rule
    // out. `sums` carries each row's squared gaps from one call to the next, and is ignored as an
    // input when `first` is 0. Returns how many of the slices left at least one row.
    size_t test(size_t block, size_t block_to_prefetch, size_t first, size_t end, uint64_t& rows,
                uint8_t* sums) {
        if (end > built_slices_) {
            build_tables(end);
        }
        const uint8_t* column = run_.fitted.cells + first * slice_stride_;
        const Slices slices{column + block * kSliceBytes,
                            column + block_to_prefetch * kSliceBytes,
                            tables_[first],
                            slice_stride_,
                            first,
                            end - first,
                            max_sum_};
        for (size_t slice = 0; slice < slices.count; ++slice) {
            run_.checked(slices.cells + slice * slice_stride_, kSliceBytes);
        }
        return shape_.loops.cells_within(slices, first == 0, rows, sums);
    }

    // The version changes whenever the tables change their unit, which invalidates earlier sums.
    size_t version() const { return version_; }

    // Returns how many slices recent blocks have needed. Testing that many in one call saves a wait
    // for memory and a mispredicted branch between them.
    size_t usual_slices() const {
        // The mean is rounded up from five eighths.
        return std::min(run_.fitted.slices, size_t(mean_slices_needed_ + 96) / 256);
    }
    void record_slices_needed(size_t slices) {
        mean_slices_needed_ += (int(slices) * 256 - mean_slices_needed_) / 16;
    }

    StageBackoff backoff;

private:
    // What the tables of a slice are built from. None of it depends on the reach.
    struct Projection {
        float terms[kTerms];       // The query's terms.
        float min_rest, max_rest;  // The query's rest lies between these.
        float rest_lows[kCells];   // The lower edge of each cell of the rest, as a norm.
        float rest_highs[kCells];  // The upper edge.
        const float* term_edges;   // [term][kCells - 1]
    };

    void change_reach(double reach);
    void build_tables(size_t end);
    void project_query(size_t slice);
    double squared_threshold() const;

    const Shape& shape_;
    const FittedProbe& probe_;
    const Run& run_;
    std::vector<Projection> projections_;
    // [slice][term, then the rest][cell]: a squared gap in whole units, rounded down.
    alignas(64) uint8_t tables_[kMostSlices][kCells * kCells];
    const size_t slice_stride_ = run_.blocks() * kSliceBytes;
    size_t version_ = 0;
    int mean_slices_needed_ = 256;  // A moving average, in 256ths of a slice.
    size_t built_slices_ = 0;       // How many slices have tables in the current unit.
    double reach_ = -1;
    double sketch_error_;  // No bounded row is farther than this from its sketch.
    double squared_rest_;  // The query's squared rest after the slices in `projections_`.
    double stretch_ = 1;
    double units_per_square_ = 0;
    double reach_of_unit_ = __builtin_inf();  // The reach for which the unit was chosen.
    uint8_t max_sum_ = 0;                     // The squared threshold, in units.
};

}  // namespace coconut
