#include "join_stretch.hpp"

#include <cfloat>
#include <cmath>
#include <numeric>
#include <stdexcept>

namespace coconut {

namespace {

// A chunk spans up to this many windows, or eight lengths if that is more. The terms of two such
// stretches fit in the cache.
constexpr size_t kChunkWindows = 4096;

// The deviations of the windows in one stretch differ by at most this factor. Rounding errors grow
// with the largest deviation, and would blur the windows that have the smallest.
constexpr double kMaxDeviationRatio = 1024;

double deviation_of(const Shape& shape, const double* window, std::vector<double>& scratch) {
    scratch.resize(shape.padded());
    std::copy_n(window, shape.length, scratch.data());
    return shape.loops.normalize(scratch.data(), shape.length).deviation;
}

// Replaces each value with the extreme of the kBand values that start at it. `pick` returns the
// lesser or the greater of two values.
template <class Pick>
void sliding_extreme(std::vector<double>& values, Pick pick) {
    for (size_t step = 1; step < size_t(kBand); step *= 2) {
        for (size_t i = 0; i + step < values.size(); ++i) {
            values[i] = pick(values[i], values[i + step]);
        }
    }
}

}  // namespace

double window_rounding(const Shape& shape) { return 8 * DBL_EPSILON * double(shape.points + 16); }

// The samples of some consecutive windows as they are stored, and the deviation of each window.
struct WindowStretch::Chunk {
    Chunk(const Shape& shape, const Samples& samples, int64_t first_id, size_t windows,
          CallThreads& threads)
        : first_id(first_id),
          channels(shape.channels),
          windows(windows),
          sample_count(windows + shape.length - 1),
          values(channels * sample_count),
          deviations(channels * windows) {
        std::vector<double> scratch;
        for (size_t c = 0; c < channels; ++c) {
            double* channel = &values[c * sample_count];
            const auto* bytes = reinterpret_cast<const uint8_t*>(channel);
            if (!samples.read(shape.loops, first_id, sample_count, c, channel) ||
                !shape.loops.all_within(bytes, F8, sample_count, DBL_MAX)) {
                throw std::invalid_argument("kernel argument does not fit: a window touches a gap");
            }
            for (size_t w = 0; w < windows; ++w) {
                if (w % 64 == 0) {
                    threads.poll();
                }
                deviations[c * windows + w] = deviation_of(shape, channel + w, scratch);
            }
        }
    }

    // Returns whether a window is flat in every channel.
    bool is_constant(size_t w) const {
        for (size_t c = 0; c < channels; ++c) {
            if (deviations[c * windows + w] != 0) {
                return false;
            }
        }
        return true;
    }

    // Returns the first window that cannot share a stretch with those from `start` up to it. The
    // windows of a stretch have similar deviations, and either all or none of them are constant.
    size_t stretch_end(size_t start) const {
        const bool constant = is_constant(start);
        std::vector<double> least(channels, INFINITY);
        std::vector<double> greatest(channels, 0);
        for (size_t w = start; w < windows; ++w) {
            if (is_constant(w) != constant) {
                return w;
            }
            for (size_t c = 0; c < channels; ++c) {
                const double deviation = deviations[c * windows + w];
                if (deviation == 0) {
                    continue;
                }
                least[c] = std::min(least[c], deviation);
                greatest[c] = std::max(greatest[c], deviation);
                if (!(greatest[c] <= least[c] * kMaxDeviationRatio)) {
                    return w;
                }
            }
        }
        return windows;
    }

    int64_t first_id;
    size_t channels, windows, sample_count;
    std::vector<double> values;      // [channel][sample]
    std::vector<double> deviations;  // [channel][window]
};

size_t WindowStretch::chunk_end(const Shape& shape, const int64_t* ids, size_t begin, size_t end) {
    const auto max_windows = int64_t(std::max(kChunkWindows, 8 * shape.length));
    size_t next = begin + 1;
    while (next < end && ids[next] - ids[next - 1] < int64_t(shape.length) &&
           ids[next] - ids[begin] < max_windows) {
        ++next;
    }
    return next;
}

std::vector<WindowStretch> WindowStretch::from_chunk(const Shape& shape, const Samples& samples,
                                                     const int64_t* ids, size_t begin, size_t end,
                                                     CallThreads& threads) {
    const Chunk chunk(shape, samples, ids[begin], ids[end - 1] - ids[begin] + 1, threads);
    std::vector<WindowStretch> stretches;
    while (begin < end) {
        const size_t start = ids[begin] - chunk.first_id;
        const int64_t end_id = chunk.first_id + int64_t(chunk.stretch_end(start));
        const size_t next = std::lower_bound(ids + begin, ids + end, end_id) - ids;
        stretches.push_back(WindowStretch(shape, chunk, ids, begin, next));
        stretches.back().constant = chunk.is_constant(start);
        begin = next;
    }
    return stretches;
}

WindowStretch::WindowStretch(const Shape& shape, const Chunk& chunk, const int64_t* ids,
                             size_t begin, size_t end)
    : first_id(ids[begin]),
      size(ids[end - 1] - first_id + 1),
      positions(size, -1),
      varied_channels(size),
      sample_count_(size + shape.length - 1),
      values_(shape.channels * sample_count_),
      pitch_(size + 2 * kBand),
      rise_(shape.channels * pitch_),
      swing_(rise_),
      scale_(rise_),
      mean_(rise_),
      weight_(pitch_, INFINITY),
      spread_(pitch_, DBL_MAX),
      limit_(pitch_, -INFINITY),
      max_limit_(pitch_, INFINITY) {
    // A window that takes no part keeps its infinite weight, so none of its pairs can pass.
    for (size_t position = begin; position < end; ++position) {
        const int64_t window = ids[position] - first_id;
        positions[window] = position;
        weight_[kBand + window] = 0;
    }
    const size_t start = first_id - chunk.first_id;
    for (size_t c = 0; c < shape.channels; ++c) {
        prepare_channel(shape, c, &chunk.values[c * chunk.sample_count + start],
                        &chunk.deviations[c * chunk.windows + start]);
    }
    for (ptrdiff_t w = kBand; w < kBand + size; ++w) {
        spread_[w] = scale_[w] ? 1 / scale_[w] : 0;
    }
    const auto lesser = [](double a, double b) { return a < b ? a : b; };
    min_weight_ = weight_;
    min_spread_ = spread_;
    sliding_extreme(min_weight_, lesser);
    sliding_extreme(min_spread_, lesser);
}

void WindowStretch::prepare_channel(const Shape& shape, size_t channel, const double* samples,
                                    const double* deviations) {
    const size_t length = shape.length;
    const size_t base = channel * pitch_ + kBand;  // The entry of this channel's first window.

    // Scaling by a power of two keeps products from overflowing or vanishing, and rounds nothing.
    double largest = 0;
    for (size_t i = 0; i < sample_count_; ++i) {
        largest = std::max(largest, std::abs(samples[i]));
    }
    double power = 1;
    if (shape.normalize && largest) {
        power = std::ldexp(1.0, -std::clamp(std::ilogb(largest), -1000, 1000));
    }
    double* x = &values_[channel * sample_count_];
    double largest_centred = 0;
    for (size_t i = 0; i < sample_count_; ++i) {
        x[i] = samples[i] * power - samples[0] * power;
        largest_centred = std::max(largest_centred, std::abs(x[i]));
    }

    const double weight_per_variance = double(length) * (1 - window_rounding(shape));
    double* mean = &mean_[base];
    double largest_deviation = 0;
    long double sum = std::accumulate(x, x + length - 1, 0.0L);
    std::vector<double> scratch;
    for (ptrdiff_t w = 0; w < size; ++w) {
        const double entering = x[w + length - 1];
        sum += entering;
        mean[w] = double(sum / length);
        sum -= x[w];
        if (w > 0) {
            const double leaving = x[w - 1];
            rise_[base + w] = (entering - leaving) / 2;
            swing_[base + w] = (entering - mean[w]) + (leaving - mean[w - 1]);
        }
        // A subnormal deviation has lost digits, so it is computed again from the scaled samples.
        const bool subnormal = deviations[w] && deviations[w] < DBL_MIN;
        const double deviation =
            subnormal ? deviation_of(shape, x + w, scratch) : deviations[w] * power;
        largest_deviation = std::max(largest_deviation, deviation);
        const bool varied = deviation > 0;
        varied_channels[w] += varied;
        if (shape.normalize) {
            scale_[base + w] = varied ? 1 / deviation : 0;
            weight_[kBand + w] += varied ? weight_per_variance : 0;
        } else {
            scale_[base + w] = 1;
            weight_[kBand + w] += weight_per_variance * (deviation * deviation);
        }
    }
    // The running sum adds this many roundings of a double to the error of a mean.
    const double sum_roundings = 2 * double(sample_count_) * double(LDBL_EPSILON / DBL_EPSILON);
    channels.push_back({samples[0], largest_deviation * std::sqrt(double(length)),
                        largest_centred * (2 + sum_roundings)});
}

void WindowStretch::update_max_limits() {
    // The values are copied in place, since the result of `terms` points into this vector.
    std::copy(limit_.begin(), limit_.end(), max_limit_.begin());
    sliding_extreme(max_limit_, [](double a, double b) { return a > b ? a : b; });
}

WindowTerms WindowStretch::terms() const {
    const auto unpadded = [](const std::vector<double>& padded) { return padded.data() + kBand; };
    return {unpadded(rise_),       unpadded(swing_),      unpadded(scale_),    unpadded(mean_),
            ptrdiff_t(pitch_),     unpadded(weight_),     unpadded(spread_),   unpadded(limit_),
            unpadded(min_weight_), unpadded(min_spread_), unpadded(max_limit_)};
}

}  // namespace coconut
