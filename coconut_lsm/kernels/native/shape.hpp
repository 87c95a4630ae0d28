// What an index's rows and summaries look like. A row is one channel after another.
#pragma once

#include <bitset>
#include <vector>

#include "loops.hpp"

namespace coconut {

constexpr size_t kMostChannels = 256;
using Channels = std::bitset<kMostChannels>;

struct Shape {
    Shape(const Loops& loops, size_t length, size_t channels, bool normalize)
        : loops(loops),
          length(length),
          channels(channels),
          points(length * channels),
          plane((points + 63) / 64 * 32),
          normalize(normalize) {}

    // `rows` are orthonormal, each of one channel's length. They are applied to each of `groups`
    // groups of neighbouring channels, summed and scaled so that the whole stays orthonormal.
    void set_basis(const double* rows, size_t terms, size_t groups);

    size_t padded() const { return 2 * plane + kLanes; }  // the size of a float64 buffer for a row
    size_t sketch_bytes() const { return sizeof(FineHeader) + plane; }
    const double* term(size_t t) const { return &basis[t * length]; }

    // Normalises each channel by itself, and says which were flat. An index that does not normalise
    // still summarises shapes: it takes the row as one series, and keeps its `moments`.
    Channels standardize(double* row, Moments& moments) const;
    // One group of a row's channels. `scratch` may be used to hold it.
    const double* group(const double* row, size_t g, std::vector<double>& scratch) const;
    void encode(const double* standardized, uint8_t* codes, std::vector<double>& scratch) const;

    const Loops& loops;
    size_t length, channels, points, plane;
    bool normalize;
    size_t terms = 0, groups = 0, segments = 0;  // a summary has `terms` numbers for each group
    double step = 1;                             // of the grid that codes lie on
    std::vector<double> basis, sums;             // the sum is that of each segment's whole vector
    std::vector<size_t> first, last;             // each term is zero outside [first, last)
};

}  // namespace coconut
