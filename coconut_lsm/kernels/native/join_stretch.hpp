// Neighbouring windows of one recording, prepared for the join.
#pragma once

#include <vector>

#include "join_loops.hpp"
#include "pool.hpp"
#include "samples.hpp"

namespace coconut {

// The share by which sums over one window may be off, in the join or in a measured distance.
double window_rounding(const Shape& shape);

// Each channel is centred and scaled by itself. Window w starts at the sample `first + w`.
class WindowStretch {
public:
    struct Channel {
        double centre;
        double norm;   // the greatest of any window, about its mean
        double reach;  // no sample or mean is off by more than this many roundings
    };

    // Cuts the windows of ids[begin, end) wherever one error bound would not suit both sides.
    static std::vector<WindowStretch> cut(const Shape& shape, const Samples& samples,
                                          const int64_t* ids, size_t begin, size_t end,
                                          CallThreads& call);
    // Where the windows from `begin` stop being worth one call of `cut`.
    static size_t piece_end(const Shape& shape, const int64_t* ids, size_t begin, size_t end);

    WindowTerms terms() const;
    const double* values(size_t channel) const { return &values_[channel * span_]; }
    void set_limit(ptrdiff_t window, double limit) { limit_[kBand + window] = limit; }
    void gather_limits();  // into `most_limit`, which only saves work, and so may lag

    int64_t first;
    ptrdiff_t size;
    bool constant = false;         // all its windows are flat in every channel, and equal
    std::vector<int64_t> places;   // of each window among the ids, or -1
    std::vector<uint16_t> varied;  // how many of each window's channels are not flat
    std::vector<Channel> channels;

private:
    struct Piece;
    WindowStretch(const Shape& shape, const Piece& piece, const int64_t* ids, size_t begin,
                  size_t end);
    void prepare_channel(const Shape& shape, size_t channel, const double* given,
                         const double* deviations);

    size_t span_, pitch_;
    std::vector<double> values_, rise_, swing_, scale_, mean_, weight_, spread_, limit_;
    std::vector<double> least_weight_, least_spread_, most_limit_;
};

}  // namespace coconut
