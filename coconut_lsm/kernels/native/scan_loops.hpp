// The scan's inner loops, as a table of functions that a SIMD backend fills.
//
// They compute a lower bound for every window of 16 stretches of samples at once, with one stretch
// in each lane:
//
//     samples[i][lane]   one channel of each stretch, centred and scaled by itself
//     bounds[i][lane]    a lower bound on the squared distance of the window that starts at i
#pragma once

#include <cstddef>

namespace coconut {

constexpr size_t kStretches = 16;
constexpr size_t kMostBoxes = 32;

// One float32 for each stretch.
struct alignas(64) Lanes {
    float at[kStretches];
};

struct Complex {
    float re;
    float im;
};

// How one channel of a stretch was converted to float32. A value is centre + scale * sample.
struct Scaling {
    double centre;
    double scale;
    bool flat;     // All its values are equal.
    bool unknown;  // Its values are too large or too close together to scale, so every bound is 0.
};

// One channel of the query.
struct Pattern {
    size_t length;
    bool normalize;
    bool flat;
    double mean;
    double norm;              // after subtracting the mean
    const Complex* spectrum;  // the `fft` of the centred channel, scaled to a unit vector
    // For DTW, the window is cut into boxes. Box i runs from edges[i] to edges[i + 1], and has the
    // means of the lower and the upper side of the query's envelope over those points.
    size_t boxes;
    size_t edges[kMostBoxes + 1];
    double low[kMostBoxes];
    double high[kMostBoxes];
};

// `size` is the length of the FFT, which is a power of two. `twiddles` holds w, w^2 and w^3 for
// each butterfly of a transform of that size, then for one of size / 4, and so on.
struct ScanLoops {
    // Centres and scales `count` values, and pads them with zeros to `size`. A NaN becomes zero.
    // It returns whether there was a NaN.
    bool (*scale_stretch)(const double* values, size_t count, size_t size, float* out,
                          Scaling& scaling);
    // Moves each of 16 stretches, which are `stride` floats apart, into its lane.
    void (*interleave)(const float* stretches, size_t stride, size_t size, Lanes* out);
    // Transforms eight complex series in place. Series i has its real parts in lane i, and its
    // imaginary parts in lane i + 8. The frequencies come out in digit-reversed order.
    void (*fft)(Lanes* samples, size_t size, const Complex* twiddles);
    // Adds one channel's share of the Euclidean bounds. `scratch` must have `size` entries.
    void (*add_euclidean_bounds)(const Lanes* samples, size_t size, const Scaling* scalings,
                                 const Pattern& pattern, const Complex* twiddles, Lanes* scratch,
                                 Lanes* bounds);
    // Adds one channel's share of the DTW bounds. `scratch` must have 2 * (size + 1) entries.
    void (*add_dtw_bounds)(const Lanes* samples, size_t size, const Scaling* scalings,
                           const Pattern& pattern, Lanes* scratch, Lanes* bounds);
    // Finds the lowest of `count` bounds in each lane, and its index. It ignores NaN.
    void (*find_lowest)(const Lanes* bounds, size_t count, Lanes& values, Lanes& indexes);
    // Returns the first index from `start` at which some lane's bound is at most `limit`, or `end`
    // if there is none.
    size_t (*next_within)(const Lanes* bounds, size_t start, size_t end, float limit);
};

}  // namespace coconut
