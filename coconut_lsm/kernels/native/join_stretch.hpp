// A stretch is some consecutive windows of one recording, prepared for the join.
#pragma once

#include <vector>

#include "join_loops.hpp"
#include "pool.hpp"
#include "samples.hpp"

namespace coconut {

// Returns the greatest relative error of a sum over one window, whether the join computes it or it
// is part of a measured distance.
double window_rounding(const Shape& shape);

// Window w starts at the sample `first_id + w`. Each channel is centred and scaled by itself.
class WindowStretch {
public:
    struct Channel {
        double centre;       // The value that was subtracted from the samples.
        double norm;         // The greatest norm of any window, about that window's mean.
        double error_scale;  // No sample or mean is off by more than DBL_EPSILON times this.
    };

    // Stretches are made one chunk at a time. Returns the end of the chunk that starts at position
    // `begin`: it stops when it is full, or at a window that does not overlap the previous one.
    static size_t chunk_end(const Shape& shape, const int64_t* ids, size_t begin, size_t end);

    // Reads the windows ids[begin, end), and cuts them into stretches wherever one error bound
    // would not suit both sides.
    static std::vector<WindowStretch> from_chunk(const Shape& shape, const Samples& samples,
                                                 const int64_t* ids, size_t begin, size_t end,
                                                 CallThreads& threads);

    WindowTerms terms() const;
    const double* values(size_t channel) const { return &values_[channel * sample_count_]; }

    // Sets the squared distance below which a window still wants neighbours.
    void set_limit(ptrdiff_t window, double limit) { limit_[kBand + window] = limit; }

    // Recomputes the greatest limit of each kBand consecutive windows. These only save work, and
    // limits only fall, so it is safe for them to be out of date.
    void update_max_limits();

    int64_t first_id;
    ptrdiff_t size;
    bool constant = false;  // Whether the windows are all equal, and flat in every channel.
    // For each window, its position among the request's ids, or -1 if it takes no part.
    std::vector<int64_t> positions;
    std::vector<uint16_t> varied_channels;  // For each window, how many channels are not flat.
    std::vector<Channel> channels;

private:
    struct Chunk;
    WindowStretch(const Shape& shape, const Chunk& chunk, const int64_t* ids, size_t begin,
                  size_t end);
    void prepare_channel(const Shape& shape, size_t channel, const double* samples,
                         const double* deviations);

    size_t sample_count_;
    std::vector<double> values_;  // [channel][sample]

    // The storage behind WindowTerms, which documents these. Each channel has `pitch_` entries: one
    // per window, and kBand of padding on each side.
    size_t pitch_;
    std::vector<double> rise_, swing_, scale_, mean_, weight_, spread_, limit_;
    std::vector<double> min_weight_, min_spread_, max_limit_;
};

}  // namespace coconut
