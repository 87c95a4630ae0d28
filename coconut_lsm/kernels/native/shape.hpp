// The shape of an index's rows and summaries. A row holds one whole channel after another.
#pragma once

#include <bitset>
#include <vector>

#include "loops.hpp"

namespace coconut {

constexpr size_t kMaxChannels = 256;
using Channels = std::bitset<kMaxChannels>;

struct Shape {
    Shape(const Loops& loops, size_t length, size_t channels, bool normalize)
        : loops(loops),
          length(length),
          channels(channels),
          points(length * channels),
          plane((points + 63) / 64 * 32),
          normalize(normalize) {}

    // Sets the basis of the summaries: `terms` orthonormal vectors of `length` values each. The
    // channels are divided into `groups` groups of neighbours, and the basis is applied to each.
    void set_basis(const double* vectors, size_t terms, size_t groups);

    // The number of values in a padded row. The vector loops need float64 buffers of this size.
    size_t padded() const { return 2 * plane + kLanes; }
    // The size of one half of a sketch, with its header.
    size_t sketch_bytes() const { return sizeof(FineHeader) + plane; }
    const double* basis_vector(size_t t) const { return &basis[t * length]; }

    // Normalises a padded row in place, each channel by itself, and returns the flat channels.
    //
    // An index that does not normalise still summarises shapes. It normalises the whole row as one
    // series, counts no channel as flat, and stores the `moments` that were taken out.
    Channels standardize(double* row, Moments& moments) const;

    // Returns the sum of a row's channels in group `g`, scaled so that the basis as a whole stays
    // orthonormal. The result points into either `row` or `scratch`.
    const double* group(const double* row, size_t g, std::vector<double>& scratch) const;

    // Writes the `segments` numbers of a row's summary, before they are rounded to codes.
    void project(const double* row, double* summary, std::vector<double>& scratch) const;

    // Writes the summary of a standardised row, as one code per segment.
    void encode(const double* standardized, uint8_t* codes, std::vector<double>& scratch) const;

    const Loops& loops;
    size_t length;  // Points per channel.
    size_t channels;
    size_t points;  // Points per row.
    size_t plane;   // The bytes that hold four bits per point, rounded up to whole vectors.
    bool normalize;

    // The fields below are set by set_basis. A scan or a join has no basis, and zero segments.
    size_t terms = 0;
    size_t groups = 0;
    size_t segments = 0;  // The numbers in a summary: `terms` for each group.
    double step = 1;      // The spacing of the grid that codes lie on.
    std::vector<double> basis;
    std::vector<double> vector_sums;  // For each segment, the summary of a row of ones.
    // Basis vector t is zero outside [support_begin[t], support_end[t]).
    std::vector<size_t> support_begin, support_end;
};

}  // namespace coconut
