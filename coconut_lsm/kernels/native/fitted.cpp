#include "fitted.hpp"

#include <algorithm>
#include <numeric>

#include "hash.hpp"

namespace coconut {

namespace {

// Rounding leaves a stored basis up to 0.0004 from orthonormal, which its writer checks. That moves
// any squared norm by the same share. The remainder covers the float32 of a sketch's terms.
constexpr double kSkew = 0.00048;

}  // namespace

FittedEncoder::FittedEncoder(const Shape& shape, const Fitted& fitted)
    : shape_(shape), fitted_(fitted), steps_(kBlock * 2 * shape.plane) {
    for (size_t term = 0; term < fitted.slices * kTerms; ++term) {
        const int16_t* vector = fitted.basis + term * 2 * shape.plane;
        sums_.push_back(std::accumulate(vector, vector + shape.points, 0.0) / kBasisUnit);
    }
}

void FittedEncoder::encode(const uint8_t* coarse, const uint8_t* fine, size_t rows, uint8_t* out,
                           size_t stride) {
    const size_t width = 2 * shape_.plane;
    SketchedBlock block;
    uint8_t unbounded[kBlock];
    for (size_t row = 0; row < kBlock; ++row) {
        const size_t at = std::min(row, rows - 1) * shape_.sketch_bytes();
        const auto terms = read_as<FineHeader>(fine + at);
        shape_.loops.unpack_steps(coarse + at + sizeof terms, fine + at + sizeof terms,
                                  shape_.plane, &steps_[row * width]);
        block.base[row] = terms.base, block.scale[row] = terms.scale / kBasisUnit,
        block.rest[row] = terms.square;
        const bool on_sphere = read_as<CoarseHeader>(coarse + at).scale > 0;
        unbounded[row] = on_sphere && terms.error <= *fitted_.error ? 0 : kUnbounded << 4;
    }
    for (size_t slice = 0; slice < fitted_.slices; ++slice, out += stride) {
        int32_t dots[kTerms * kBlock];
        shape_.loops.dot_products(steps_.data(), kBlock, fitted_.basis + slice * kTerms * width,
                                  kTerms, width, dots);
        shape_.loops.encode_slice(block, dots, &sums_[slice * kTerms],
                                  fitted_.edges + slice * kCells * (kCells - 1), out);
        for (size_t row = 0; row < kBlock; ++row) {
            out[kSliceBytes - kBlock + row] |= unbounded[row];
        }
    }
}

// A norm of about 32,000 keeps each step within int16, and each product with the basis within
// int32.
void FittedProbe::prepare(const std::vector<double>& normalized, const Shape& shape,
                          size_t varied_channels) {
    scale = std::sqrt(double(shape.points)) / 32000;
    steps.assign(2 * shape.plane, 0);
    const double inverse = 1 / scale;
    int64_t squares = 0;
    for (size_t i = 0; i < shape.points; ++i) {
        steps[i] = int16_t(normalized[i] * inverse + std::copysign(0.5, normalized[i]));
        squares += steps[i] * steps[i];
    }
    true_square = double(varied_channels * shape.length);
    square = squares * scale * scale, error = 0.5 * scale * std::sqrt(double(shape.points));
}

CellTables::CellTables(const Shape& shape, const FittedProbe& probe, const Run& run)
    : shape_(shape),
      probe_(probe),
      run_(run),
      error_(*run.checked(run.fitted.error)),
      rest_(probe.square) {
    slices_.reserve(run.fitted.slices);
}

// The greatest squared distance from the rounded, stretched query to the sketch of a row within
// reach.
double CellTables::threshold() const {
    const double points = shape_.points, c = stretch_;
    const double square =
        c * reach_ * reach_ + (1 + 1e-9 - c) * points + (c - 1) * c * probe_.true_square;
    const double widest =
        std::sqrt(std::max(0.0, square)) + error_ + c * (probe_.error + 1e-5 * std::sqrt(points));
    return widest * widest * (1 + kSkew);
}

// The tables follow the reach in steps, so that a sum keeps nearly all of its eight bits.
void CellTables::set_reach(double reach) {
    reach_ = reach;
    if (reach < 0.97 * scaled_for_) {
        stretch_ = 1 / std::sqrt(std::max(0.3, 1 - reach * reach / (2 * shape_.points)));
        per_unit_ = 254 / threshold(), scaled_for_ = reach, scaled_ = 0, ++edition;
    }
    most_ = uint8_t(std::max(0.0, std::min(255.0, threshold() * per_unit_ + 0.01)));
}

void CellTables::scale_to(size_t end) {
    for (const float c = float(stretch_); scaled_ < end; ++scaled_) {
        if (scaled_ == slices_.size()) {
            project(scaled_);
        }
        Slice& slice = slices_[scaled_];
        float gaps[kCells * kCells];
        for (size_t cell = 0; cell < kCells; ++cell) {
            gaps[kTerms * kCells + cell] = std::max(slice.rest_lows[cell] - c * slice.most_rest,
                                                    c * slice.least_rest - slice.rest_highs[cell]);
        }
        shape_.loops.fill_cell_tables(slice.terms, c, slice.edges, gaps, float(per_unit_),
                                      tables_[scaled_]);
    }
}

void CellTables::project(size_t number) {
    constexpr size_t edge_count = kCells - 1;
    const size_t width = 2 * shape_.plane;
    const int16_t* basis =
        run_.checked(run_.fitted.basis + number * kTerms * width, kTerms * width);
    const float* edges =
        run_.checked(run_.fitted.edges + number * kCells * edge_count, kCells * edge_count);
    int32_t dots[kTerms];
    shape_.loops.dot_products(basis, kTerms, probe_.steps.data(), 1, width, dots);

    Slice& slice = slices_.emplace_back();
    for (size_t term = 0; term < kTerms; ++term) {
        const double value = dots[term] * (probe_.scale / kBasisUnit);
        rest_ -= value * value, slice.terms[term] = float(value);
    }
    const float slack = float(kSkew * shape_.points),
                longest = float(std::sqrt(shape_.points * (1 + kSkew)) + error_);
    const auto norm = [](float square) { return std::sqrt(std::max(0.0f, square)); };
    slice.least_rest = norm(float(rest_) - slack), slice.most_rest = norm(float(rest_) + slack);
    slice.edges = edges, edges += kTerms * edge_count;
    for (size_t cell = 0; cell < kCells; ++cell) {
        slice.rest_lows[cell] = cell ? norm(edges[cell - 1] - slack) : 0;
        slice.rest_highs[cell] =
            cell < edge_count ? std::min(longest, norm(edges[cell] + slack)) : longest;
    }
}

}  // namespace coconut
