#include "shape.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

namespace coconut {

void Shape::set_basis(const double* vectors, size_t term_count, size_t group_count) {
    terms = term_count;
    groups = group_count;
    segments = terms * groups;
    step = std::sqrt(double(length) / terms) / 32;
    basis.assign(vectors, vectors + terms * length);
    for (size_t t = 0; t < terms; ++t) {
        size_t begin = 0;
        size_t end = length;
        while (begin < end && basis_vector(t)[begin] == 0) {
            ++begin;
        }
        while (begin < end && basis_vector(t)[end - 1] == 0) {
            --end;
        }
        support_begin.push_back(begin);
        support_end.push_back(end);
    }
    for (size_t g = 0; g < groups; ++g) {
        const size_t group_size = (g + 1) * channels / groups - g * channels / groups;
        for (size_t t = 0; t < terms; ++t) {
            const double sum = std::accumulate(basis_vector(t), basis_vector(t) + length, 0.0);
            vector_sums.push_back(sum * std::sqrt(double(group_size)));
        }
    }
}

Channels Shape::standardize(double* row, Moments& moments) const {
    Channels flat;
    if (channels == 1 || !normalize) {
        moments = loops.normalize(row, points);
        flat[0] = normalize && moments.deviation == 0;
        return flat;
    }
    for (size_t c = 0; c < channels; ++c, row += length) {
        // The loop writes padding after the channel, so the start of the next channel is saved.
        double saved[kLanes];
        std::copy_n(row + length, kLanes, saved);
        flat[c] = loops.normalize(row, length).deviation == 0;
        std::copy_n(saved, kLanes, row + length);
    }
    moments = {0, 1};
    return flat;
}

const double* Shape::group(const double* row, size_t g, std::vector<double>& scratch) const {
    const size_t begin = g * channels / groups;
    const size_t end = (g + 1) * channels / groups;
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

void Shape::project(const double* row, double* summary, std::vector<double>& scratch) const {
    for (size_t g = 0; g < groups; ++g) {
        loops.project(group(row, g, scratch), basis.data(), support_begin.data(),
                      support_end.data(), terms, length, summary + g * terms);
    }
}

void Shape::encode(const double* standardized, uint8_t* codes, std::vector<double>& scratch) const {
    const double inverse = 1 / step;
    double values[kMaxSegments];
    project(standardized, values, scratch);
    // With a local count, the compiler knows that writing a code cannot change it.
    const size_t count = segments;
    for (size_t s = 0; s < count; ++s) {
        codes[s] = uint8_t(int(std::min(255.0, std::max(0.0, values[s] * inverse + 128))));
    }
}

}  // namespace coconut
