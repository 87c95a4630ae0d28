#include "shape.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace coconut {

void Shape::set_basis(const double* rows, size_t term_count, size_t group_count) {
    terms = term_count, groups = group_count, segments = terms * groups;
    step = std::sqrt(double(length) / terms) / 32;
    basis.assign(rows, rows + terms * length);
    for (size_t t = 0; t < terms; ++t) {
        size_t from = 0, to = length;
        while (from < to && term(t)[from] == 0) {
            ++from;
        }
        while (from < to && term(t)[to - 1] == 0) {
            --to;
        }
        first.push_back(from), last.push_back(to);
    }
    for (size_t g = 0; g < groups; ++g) {
        for (size_t t = 0, size = (g + 1) * channels / groups - g * channels / groups; t < terms;
             ++t) {
            sums.push_back(std::accumulate(term(t), term(t) + length, 0.0) *
                           std::sqrt(double(size)));
        }
    }
}

Channels Shape::standardize(double* row, Moments& moments) const {
    Channels flat;
    if (channels == 1 || !normalize) {
        moments = loops.normalize(row, points);
        return flat[0] = normalize && moments.deviation == 0, flat;
    }
    for (size_t c = 0; c < channels; ++c, row += length) {
        double after[kLanes];  // the loop pads a series, over whatever follows it
        std::copy_n(row + length, kLanes, after);
        flat[c] = loops.normalize(row, length).deviation == 0;
        std::copy_n(after, kLanes, row + length);
    }
    return moments = {0, 1}, flat;
}

const double* Shape::group(const double* row, size_t g, std::vector<double>& scratch) const {
    const size_t begin = g * channels / groups, end = (g + 1) * channels / groups;
    if (end - begin == 1) {
        return row + begin * length;
    }
    const double weight = 1 / std::sqrt(double(end - begin));
    scratch.assign(length, 0);
    for (size_t c = begin; c < end; ++c) {
        for (size_t i = 0; i < length; ++i) {
            scratch[i] += weight * row[c * length + i];
        }
    }
    return scratch.data();
}

void Shape::encode(const double* standardized, uint8_t* codes, std::vector<double>& scratch) const {
    const double inverse = 1 / step;
    double values[kMaxSegments];
    for (size_t g = 0; g < groups; ++g) {
        loops.project(group(standardized, g, scratch), basis.data(), first.data(), last.data(),
                      terms, length, values + g * terms);
    }
    for (size_t s = 0, count = segments; s < count; ++s) {
        codes[s] = uint8_t(int(std::min(255.0, std::max(0.0, values[s] * inverse + 128))));
    }
}

}  // namespace coconut
