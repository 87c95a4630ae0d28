#include "details.hpp"

#include <algorithm>
#include <cmath>

#include "hash.hpp"

namespace coconut {

namespace {

// The rest and the error are stored in these shares of the norm of a normalised row. A row whose
// error does not fit is unbounded, so no bounded sketch is longer than 1.07 of that norm.
constexpr double kRestUnit = 1.07 / 255;
constexpr double kErrorUnit = 1.0 / 4096;

double norm_of_a_row(const Shape& shape) { return std::sqrt(double(shape.points)); }

}  // namespace

void encode_details(const Shape& shape, const DetailColumns& details, const uint8_t* coarse,
                    const uint8_t* fine, size_t rows, uint8_t* out) {
    const size_t vectors = shape.segments + detail_terms(details.bytes);
    const std::vector<double> sums = basis_sums(shape, details.basis, vectors);
    const double rest_unit = kRestUnit * norm_of_a_row(shape);
    const double error_unit = kErrorUnit * norm_of_a_row(shape);
    std::vector<int16_t> steps(kBlock * 2 * shape.plane);
    std::vector<int32_t> dots(vectors * kBlock);
    for (size_t first = 0; first < rows; first += kBlock) {
        const size_t count = std::min(kBlock, rows - first);
        const size_t offset = first * shape.sketch_bytes();
        SketchedBlock block =
            unpack_sketches(shape, coarse + offset, fine + offset, count, steps.data());
        shape.loops.dot_products(steps.data(), kBlock, details.basis, vectors, 2 * shape.plane,
                                 dots.data());
        uint8_t encoded[kBlock * kMostDetailBytes];
        shape.loops.encode_details(block, dots.data(), sums.data(), shape.segments,
                                   details.cell_widths, details.bytes, encoded);
        for (size_t row = 0; row < count; ++row) {
            const auto header = read_as<FineHeader>(fine + offset + row * shape.sketch_bytes());
            const double rest = std::sqrt(std::max(0.0, block.rest[row]));
            uint8_t* end = encoded + (row + 1) * details.bytes;
            end[-2] = uint8_t(std::min(255.0, rest / rest_unit));
            end[-1] = uint8_t(std::min(255.0, std::max(0.0, header.error / error_unit) + 1));
        }
        std::copy_n(encoded, count * details.bytes, out + first * details.bytes);
    }
}

DetailQuery::DetailQuery(const Shape& shape, const FittedProbe& probe, const Run& run)
    : loops_(shape.loops),
      bytes_(run.details.bytes),
      rest_unit_(float(kRestUnit * norm_of_a_row(shape))),
      error_unit_(float(kErrorUnit * norm_of_a_row(shape) * (1 + kSkew))) {
    const size_t terms = detail_terms(bytes_);
    const size_t vectors = shape.segments + terms;
    const size_t width = 2 * shape.plane;
    const int16_t* basis = run.checked(run.details.basis, vectors * width);
    const float* cell_widths = run.checked(run.details.cell_widths, terms);
    int32_t dots[kMaxSegments + 2 * kMostDetailBytes];
    loops_.dot_products(basis, vectors, probe.steps.data(), 1, width, dots);

    double squared_rest = probe.rounded_square;
    for (size_t vector = 0; vector < vectors; ++vector) {
        const double value = dots[vector] * (probe.scale / kBasisUnit);
        squared_rest -= value * value;
        if (vector >= shape.segments) {
            const size_t term = vector - shape.segments;
            const size_t lane = term % 8 * (bytes_ / 4) + term / 8;
            probe_.terms[lane] = float(value / cell_widths[term]);
            probe_.weights[lane] = cell_widths[term] * cell_widths[term];
        }
    }
    squared_rest_ = float(std::max(0.0, squared_rest));

    // A rest is found by subtraction, so the skew of the basis can change its square by `slack`.
    const float slack = float(kSkew * shape.points);
    const float least = std::sqrt(std::max(0.0f, squared_rest_ - slack));
    const float most = std::sqrt(squared_rest_ + slack);
    for (int cell = 0; cell < 256; ++cell) {
        const float low = cell * rest_unit_;
        const float high = low + rest_unit_;
        const float above = std::sqrt(std::max(0.0f, low * low - slack)) - most;
        const float below = least - std::sqrt(high * high + slack);
        const float gap = std::max(0.0f, std::max(above, below));
        rest_gaps_[cell] = gap * gap;
    }

    query_error_ = float((probe.error + 1e-5 * norm_of_a_row(shape)) * (1 + kSkew));
    // The summary's gap is on its exact vectors, while the terms are orthogonal to rounded ones.
    const double rounding = 0.5 / kBasisUnit * std::sqrt(double(shape.segments * shape.points));
    stretch_ = float(1 + kSkew + rounding);
}

// The summary comes from the row itself, so the sketch's error is subtracted only from the details.
double DetailQuery::lower_bound(const uint8_t* row, float summary_gap) const {
    const float gap = is_unbounded(row) ? 0 : std::sqrt(detail_gap(row)) - error_of(row);
    return std::sqrt(summary_gap + (gap > 0 ? gap * gap : 0)) / stretch_;
}

double DetailQuery::estimate(const uint8_t* row, float summary_gap) const {
    const float rest = (row[bytes_ - 2] + 0.5f) * rest_unit_;
    const float terms = loops_.detail_gaps(row, bytes_, probe_, true);
    return std::sqrt(summary_gap + terms + rest * rest + squared_rest_);
}

}  // namespace coconut
