// The scan's vector loops: lower bounds for every window of sixteen stretches of samples at once.
//
//     samples[i][lane]   float32: one channel of each stretch, centred and scaled by itself
//     bounds[i][lane]    float32: a squared distance that the window from i cannot be within
#pragma once

#include <cstddef>

namespace coconut {

constexpr size_t kStretches = 16;
constexpr size_t kMostBoxes = 32;

struct alignas(64) Lanes {
    float at[kStretches];
};

struct Complex {
    float re, im;
};

// How one channel of a stretch was brought to float32: a value is centre + scale * sample.
struct Scaling {
    double centre, scale;
    bool flat;     // it has one value
    bool unknown;  // its values are too large or too close to be scaled, so nothing is ruled out
};

// One channel of the query.
struct Pattern {
    size_t length;
    bool normalize, flat;
    double mean, norm;        // the norm is taken about the mean
    const Complex* spectrum;  // of the unit vector about the mean, from `transform`
    // For DTW, the mean of the envelope's sides between each two edges.
    size_t boxes, edges[kMostBoxes + 1];
    double low[kMostBoxes], high[kMostBoxes];
};

struct ScanLoops {
    // Centre and scale `count` values, with NaN as zero and zeros up to `size`. True if one was
    // NaN.
    bool (*scale)(const double* values, size_t count, size_t size, float* out, Scaling& scaling);
    void (*interleave)(const float* stretches, size_t stride, size_t size, Lanes* out);
    // An FFT of lanes l and l + 8 as one complex series, in an order of its own. `size` is a power
    // of two, and `twiddles` has w, w^2 and w^3 for each butterfly of size, size / 4, and so on.
    void (*transform)(Lanes* samples, size_t size, const Complex* twiddles);
    // Each adds one channel's share to `bounds`. `scratch` has twice size + 1 entries.
    void (*euclidean)(const Lanes* samples, size_t size, const Scaling* scalings,
                      const Pattern& pattern, const Complex* twiddles, Lanes* scratch,
                      Lanes* bounds);
    void (*warped)(const Lanes* samples, size_t size, const Scaling* scalings,
                   const Pattern& pattern, Lanes* scratch, Lanes* bounds);
    // Each lane's lowest bound among `count`, and its place there. NaN is passed over.
    void (*lowest)(const Lanes* bounds, size_t count, Lanes& values, Lanes& places);
    // The next i from `start`, or `end`, at which some lane's bound is at most `most`.
    size_t (*next_within)(const Lanes* bounds, size_t start, size_t end, float most);
};

extern const ScanLoops baseline_scan_loops, avx2_scan_loops;

}  // namespace coconut
