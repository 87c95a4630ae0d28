#include "fitted.hpp"

#include <algorithm>
#include <numeric>

#include "hash.hpp"

namespace coconut {

namespace {

// The tables are rebuilt once the reach has fallen to this share of the one they were built for.
constexpr double kRebuildShare = 0.97;

// A probe of this norm keeps each step within int16, and each product with the basis within int32.
constexpr double kProbeNorm = 32000;

}  // namespace

std::vector<double> basis_sums(const Shape& shape, const int16_t* basis, size_t count) {
    std::vector<double> sums(count);
    for (size_t i = 0; i < count; ++i) {
        const int16_t* vector = basis + i * 2 * shape.plane;
        sums[i] = std::accumulate(vector, vector + shape.points, 0) / kBasisUnit;
    }
    return sums;
}

SketchedBlock unpack_sketches(const Shape& shape, const uint8_t* coarse, const uint8_t* fine,
                              size_t rows, int16_t* steps) {
    SketchedBlock block;
    for (size_t row = 0; row < kBlock; ++row) {
        const size_t offset = std::min(row, rows - 1) * shape.sketch_bytes();
        const auto header = read_as<FineHeader>(fine + offset);
        shape.loops.unpack_steps(coarse + offset + sizeof header, fine + offset + sizeof header,
                                 shape.plane, steps + row * 2 * shape.plane);
        block.base[row] = header.base;
        block.scale[row] = header.scale / kBasisUnit;
        block.rest[row] = header.square;
    }
    return block;
}

FittedEncoder::FittedEncoder(const Shape& shape, const FittedColumns& fitted)
    : shape_(shape),
      fitted_(fitted),
      vector_sums_(basis_sums(shape, fitted.basis, fitted.slices * kTerms)),
      sketch_steps_(kBlock * 2 * shape.plane) {}

void FittedEncoder::encode(const uint8_t* coarse, const uint8_t* fine, size_t rows, uint8_t* out,
                           size_t stride) {
    const size_t width = 2 * shape_.plane;
    SketchedBlock block = unpack_sketches(shape_, coarse, fine, rows, sketch_steps_.data());
    uint8_t unbounded_bits[kBlock];
    for (size_t row = 0; row < kBlock; ++row) {
        const size_t offset = std::min(row, rows - 1) * shape_.sketch_bytes();
        const auto header = read_as<FineHeader>(fine + offset);
        const bool has_full_norm = read_as<CoarseHeader>(coarse + offset).scale > 0;
        const bool bounded = has_full_norm && header.error <= *fitted_.error;
        unbounded_bits[row] = bounded ? 0 : kUnbounded << 4;
    }
    for (size_t slice = 0; slice < fitted_.slices; ++slice, out += stride) {
        int32_t dots[kTerms * kBlock];
        shape_.loops.dot_products(sketch_steps_.data(), kBlock,
                                  fitted_.basis + slice * kTerms * width, kTerms, width, dots);
        shape_.loops.encode_slice(block, dots, &vector_sums_[slice * kTerms],
                                  fitted_.edges + slice * kCells * (kCells - 1), out);
        // The cell of the rest is in the high four bits of the last kBlock bytes.
        for (size_t row = 0; row < kBlock; ++row) {
            out[kSliceBytes - kBlock + row] |= unbounded_bits[row];
        }
    }
}

void FittedProbe::prepare(const std::vector<double>& normalized, const Shape& shape,
                          size_t varied_channels) {
    scale = std::sqrt(double(shape.points)) / kProbeNorm;
    steps.assign(2 * shape.plane, 0);
    const double inverse = 1 / scale;
    int64_t squared_steps = 0;
    for (size_t i = 0; i < shape.points; ++i) {
        steps[i] = int16_t(normalized[i] * inverse + std::copysign(0.5, normalized[i]));
        squared_steps += steps[i] * steps[i];
    }
    true_square = double(varied_channels * shape.length);
    rounded_square = squared_steps * scale * scale;
    error = 0.5 * scale * std::sqrt(double(shape.points));
}

CellTables::CellTables(const Shape& shape, const FittedProbe& probe, const Run& run)
    : shape_(shape),
      probe_(probe),
      run_(run),
      sketch_error_(*run.checked(run.fitted.error)),
      squared_rest_(probe.rounded_square) {
    projections_.reserve(run.fitted.slices);
}

// Returns the greatest squared distance that is possible between the rounded, stretched query and
// the sketch of a row within reach. It applies the identity in fitted.hpp, and adds each error.
double CellTables::squared_threshold() const {
    const double points = shape_.points;
    const double c = stretch_;
    const double exact_square =
        c * reach_ * reach_ + (1 + 1e-9 - c) * points + (c - 1) * c * probe_.true_square;
    const double with_errors = std::sqrt(std::max(0.0, exact_square)) + sketch_error_ +
                               c * (probe_.error + 1e-5 * std::sqrt(points));
    return with_errors * with_errors * (1 + kSkew);
}

// A sum has only eight bits, so the unit is chosen to put the threshold at 254. While the reach
// falls only a little, the tables stay and the threshold falls. After that, they are rebuilt.
void CellTables::change_reach(double reach) {
    reach_ = reach;
    if (reach < kRebuildShare * reach_of_unit_) {
        // This is the cosine of the angle between the query and a row at this reach.
        const double cosine = 1 - reach * reach / (2 * shape_.points);
        stretch_ = 1 / std::sqrt(std::max(0.3, cosine));
        units_per_square_ = 254 / squared_threshold();
        reach_of_unit_ = reach;
        built_slices_ = 0;
        ++version_;
    }
    const double units = squared_threshold() * units_per_square_ + 0.01;
    max_sum_ = uint8_t(std::max(0.0, std::min(255.0, units)));
}

// Builds the missing tables of the slices before `end`.
void CellTables::build_tables(size_t end) {
    const float c = float(stretch_);
    for (; built_slices_ < end; ++built_slices_) {
        if (built_slices_ == projections_.size()) {
            project_query(built_slices_);
        }
        const Projection& projection = projections_[built_slices_];
        // The vector loop finds the gaps of the terms. Those of the rest are filled in here.
        // The rest is added in whole units, even where the terms have finer ones.
        const float fineness = float(1 << fine_unit_shift(built_slices_));
        const float rest_scale = 1 / std::sqrt(fineness);
        float gaps[kCells * kCells];
        for (size_t cell = 0; cell < kCells; ++cell) {
            gaps[kTerms * kCells + cell] =
                rest_scale * std::max(projection.rest_lows[cell] - c * projection.max_rest,
                                      c * projection.min_rest - projection.rest_highs[cell]);
        }
        shape_.loops.fill_cell_tables(projection.terms, c, projection.term_edges, gaps,
                                      float(units_per_square_) * fineness, tables_[built_slices_]);
    }
}

// Computes the query's terms and rest for a slice. The slices must be projected in order.
void CellTables::project_query(size_t slice) {
    constexpr size_t kEdges = kCells - 1;
    const size_t width = 2 * shape_.plane;
    const int16_t* basis = run_.checked(run_.fitted.basis + slice * kTerms * width, kTerms * width);
    const float* edges = run_.checked(run_.fitted.edges + slice * kCells * kEdges, kCells * kEdges);
    int32_t dots[kTerms];
    shape_.loops.dot_products(basis, kTerms, probe_.steps.data(), 1, width, dots);

    Projection& projection = projections_.emplace_back();
    projection.term_edges = edges;
    for (size_t term = 0; term < kTerms; ++term) {
        const double value = dots[term] * (probe_.scale / kBasisUnit);
        squared_rest_ -= value * value;
        projection.terms[term] = float(value);
    }

    // A rest and its edges are kept as squares, which the skew of the basis may move by `slack`.
    const float slack = float(kSkew * shape_.points);
    const float max_norm = float(std::sqrt(shape_.points * (1 + kSkew)) + sketch_error_);
    const auto norm = [](float square) { return std::sqrt(std::max(0.0f, square)); };
    projection.min_rest = norm(float(squared_rest_) - slack);
    projection.max_rest = norm(float(squared_rest_) + slack);
    const float* rest_edges = edges + kTerms * kEdges;
    for (size_t cell = 0; cell < kCells; ++cell) {
        projection.rest_lows[cell] = cell ? norm(rest_edges[cell - 1] - slack) : 0;
        projection.rest_highs[cell] =
            cell < kEdges ? std::min(max_norm, norm(rest_edges[cell] + slack)) : max_norm;
    }
}

}  // namespace coconut
