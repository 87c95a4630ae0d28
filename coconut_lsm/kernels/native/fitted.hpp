// The fitted stage: lower bounds from the strongest terms of a run's own basis.
//
// With terms t and the norm r of what they leave out, for any orthonormal basis,
//
//     distance^2 >= |tq - tx|^2 + (rq - rx)^2
//
// A row keeps only the cell that each of its numbers lies in, so a gap is looked up in a table.
//
// A cell costs a bound the more, the wider the gap to it. Rows at a wide reach are nearer to a
// longer query in the same direction, so the tables are for c q, with a stretch c from 1. That
// changes only the threshold, since |x - c q|^2 = c |x - q|^2 + (1 - c) |x|^2 + (c^2 - c) |q|^2,
// and |x|^2 is the number of points. A row with a flat channel has another norm, and is marked as
// unbounded.
#pragma once

#include <algorithm>
#include <vector>

#include "run.hpp"

namespace coconut {

constexpr double kBasisUnit = 32767;  // a basis is stored as int16

// Makes the slices of `rows` sketches, at most one block. Slice s goes to out + s * stride.
class FittedEncoder {
public:
    FittedEncoder(const Shape& shape, const Fitted& fitted);
    void encode(const uint8_t* coarse, const uint8_t* fine, size_t rows, uint8_t* out,
                size_t stride);

private:
    const Shape& shape_;
    const Fitted& fitted_;
    std::vector<double> sums_;
    std::vector<int16_t> steps_;
};

// A normalised query, rounded to int16.
struct FittedProbe {
    void prepare(const std::vector<double>& normalized, const Shape& shape, size_t varied_channels);

    std::vector<int16_t> steps;
    double scale = 0, square = 0, error = 0;  // the square is the rounded query's
    double true_square = 0;
};

// One query's tables for one run. Those of a slice are made when it is first needed.
class CellTables {
public:
    CellTables(const Shape& shape, const FittedProbe& probe, const Run& run);

    void narrow(double reach) {
        if (reach != reach_) {
            set_reach(reach);
        }
    }
    // As Loops::cells_within, for the slices [first, end) of a block.
    size_t test(size_t block, size_t ahead, size_t first, size_t end, uint64_t& rows,
                uint8_t* sums) {
        if (end > scaled_) {
            scale_to(end);
        }
        const uint8_t* column = run_.fitted.cells + first * stride_;
        const Slices slices{column + block * kSliceBytes,
                            column + ahead * kSliceBytes,
                            tables_[first],
                            stride_,
                            end - first,
                            most_};
        for (size_t slice = 0; slice < slices.count; ++slice) {
            run_.checked(slices.cells + slice * stride_, kSliceBytes);
        }
        return shape_.loops.cells_within(slices, !first, rows, sums);
    }
    // The slices that most blocks have needed of late. Reading them at once saves a wait and a
    // guess.
    size_t depth() const { return std::min(run_.fitted.slices, size_t(needed_ + 96) / 256); }
    void note_needed(size_t slices) { needed_ += (int(slices) * 256 - needed_) / 16; }

    size_t edition = 0;    // sums from the tables of another edition are of no use
    size_t fruitless = 0;  // blocks in a row that kept many rows through every slice

private:
    struct Slice {
        float terms[kTerms], least_rest, most_rest;   // the query's
        float rest_lows[kCells], rest_highs[kCells];  // the cells', as norms
        const float* edges;
    };

    void set_reach(double reach);
    void scale_to(size_t end);
    void project(size_t slice);
    double threshold() const;

    const Shape& shape_;
    const FittedProbe& probe_;
    const Run& run_;
    std::vector<Slice> slices_;
    alignas(64) uint8_t tables_[kMostSlices][kCells * kCells];
    const size_t stride_ = run_.blocks() * kSliceBytes;
    int needed_ = 256;   // a moving mean, in 256ths
    size_t scaled_ = 0;  // slices whose tables are in the present unit
    double reach_ = -1, error_, rest_, stretch_ = 1, per_unit_ = 0, scaled_for_ = __builtin_inf();
    uint8_t most_ = 0;
};

}  // namespace coconut
