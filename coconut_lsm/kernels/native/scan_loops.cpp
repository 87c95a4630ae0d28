// One backend's table of `ScanLoops`. CMakeLists.txt compiles this file once per backend.
//
// The bounds allow for rounding as follows. Let B be the norm of the two stretches that share a
// transform. A window's product with a unit vector, and its norm after subtracting its mean, are
// together off by less than a slack that is proportional to B. Three transforms of at most nine
// stages lose 150 float32 roundings of B, and the running sums lose 8 * size float64 roundings of
// B^2. A spike therefore loosens only the bounds near it.
//
// The compiler vectorises the plain loops over the kStretches lanes.
#include "scan_loops.hpp"

#include "scan_fft_loops.hpp"
#include "simd/operations.hpp"

namespace coconut {
namespace {

constexpr double kInfinity = __builtin_inf();
// A channel's share of a bound is capped at this, so that the sum of all shares fits a float32.
constexpr double kLargestBound = 1e35;

// The extremes and the sum of the values that are not NaN.
struct ValueSummary {
    double low;
    double high;
    double sum;
    double count;
};

// The sum runs in eight stripes, whatever the vector width.
ALWAYS_INLINE ValueSummary summarize(const double* values, size_t count) {
    constexpr size_t kStripes = 8;
    constexpr size_t kVectors = kStripes / kF64Lanes;
    F64s lows[kVectors];
    F64s highs[kVectors];
    F64s sums[kVectors];
    for (size_t v = 0; v < kVectors; ++v) {
        lows[v] = broadcast<F64s>(kInfinity);
        highs[v] = broadcast<F64s>(-kInfinity);
        sums[v] = F64s{};
    }
    size_t i = 0;
    for (; i + kStripes <= count; i += kStripes) {
        for (size_t v = 0; v < kVectors; ++v) {
            const F64s value = load<F64s>(values + i + v * kF64Lanes);
            lows[v] = minimum(value, lows[v]);
            highs[v] = maximum(value, highs[v]);
            sums[v] += value;
        }
    }

    ValueSummary summary{kInfinity, -kInfinity, 0, double(count)};
    for (; i < count; ++i) {
        summary.low = minimum(values[i], summary.low);
        summary.high = maximum(values[i], summary.high);
        summary.sum += values[i];
    }
    for (size_t v = 0; v < kVectors; ++v) {
        for (size_t lane = 0; lane < kF64Lanes; ++lane) {
            summary.low = minimum<double>(lows[v][lane], summary.low);
            summary.high = maximum<double>(highs[v][lane], summary.high);
            summary.sum += sums[v][lane];
        }
    }

    // The extremes have skipped any NaN, but the sum has not.
    if (__builtin_isnan(summary.sum)) {
        summary.sum = 0;
        summary.count = 0;
        for (i = 0; i < count; ++i) {
            if (!__builtin_isnan(values[i])) {
                summary.sum += values[i];
                ++summary.count;
            }
        }
    }
    return summary;
}

bool scale_stretch(const double* __restrict values, size_t count, size_t size,
                   float* __restrict out, Scaling& scaling) {
    constexpr double kLargestValue = 1e150;
    constexpr double kSmallestRange = 1e-150;
    constexpr float kSmallestSample = 1e-18f;  // A smaller square could be subnormal, and slow.
    const auto [low, high, sum, numbers] = summarize(values, count);
    const bool flat = !(low < high);
    const bool unknown =
        !flat && (maximum(-low, high) > kLargestValue || high - low < kSmallestRange);
    if (flat || unknown) {
        const double centre = flat && numbers > 0 ? low : 0;
        scaling = {centre, 0, flat, unknown};
        std::memset(out, 0, size * sizeof *out);
    } else {
        const double centre = minimum(high, maximum(low, sum / numbers));
        const double inverse = 1 / (high - low);
        scaling = {centre, high - low, false, false};
        for (size_t i = 0; i < count; ++i) {
            const float sample = float((values[i] - centre) * inverse);
            out[i] = __builtin_fabsf(sample) > kSmallestSample ? sample : 0;  // NaN becomes 0 too.
        }
        std::memset(out + count, 0, (size - count) * sizeof *out);
    }
    return numbers < count;
}

void interleave(const float* stretches, size_t stride, size_t size, Lanes* out) {
    for (size_t i = 0; i < size; i += 4) {
        for (size_t lane = 0; lane < kStretches; lane += 4) {
            F32x4 tile[4];
            for (size_t n = 0; n < 4; ++n) {
                tile[n] = load<F32x4>(stretches + (lane + n) * stride + i);
            }
            transpose_4x4(tile);
            for (size_t n = 0; n < 4; ++n) {
                store(out[i + n].at + lane, tile[n]);
            }
        }
    }
}

// The running sums of each lane's window as it slides, and the slack that covers rounding.
struct SlidingWindows {
    // The sums start with all of the first window but its last sample.
    SlidingWindows(const Lanes* samples, size_t size, size_t length, const Scaling* scalings)
        : inverse_length(1.0 / length) {
        constexpr double kTransformError = 1e-5;  // over 150 float32 roundings
        constexpr double kFloat64Rounding = 1.2e-16;
        constexpr double kEnergyMargin = 1.05;  // covers the rounding of `energy` itself
        constexpr float kUnknownSlack = 1e30f;
        float energy[kStretches] = {};
        for (size_t i = 0; i < size; ++i) {
            for (size_t lane = 0; lane < kStretches; ++lane) {
                energy[lane] += samples[i].at[lane] * samples[i].at[lane];
            }
        }
        const double error =
            kEnergyMargin * (kTransformError + __builtin_sqrt(8 * kFloat64Rounding * size));
        for (size_t lane = 0; lane < kStretches; ++lane) {
            const size_t partner = lane ^ (kStretches / 2);  // the lane that shares its transform
            slack[lane] = scalings[lane].unknown
                              ? kUnknownSlack
                              : float(error * __builtin_sqrt(energy[lane] + energy[partner]));
        }
        for (size_t i = 0; i + 1 < length; ++i) {
            add(samples[i]);
        }
    }

    ALWAYS_INLINE void add(const Lanes& entering) {
        for (size_t lane = 0; lane < kStretches; lane += kF64Lanes) {
            const F64s sample = simd::load_widened(entering.at + lane);
            store(sum + lane, load<F64s>(sum + lane) + sample);
            store(squares + lane, load<F64s>(squares + lane) + sample * sample);
        }
    }

    ALWAYS_INLINE void remove(const Lanes& leaving) {
        for (size_t lane = 0; lane < kStretches; lane += kF64Lanes) {
            const F64s sample = simd::load_widened(leaving.at + lane);
            store(sum + lane, load<F64s>(sum + lane) - sample);
            store(squares + lane, load<F64s>(squares + lane) - sample * sample);
        }
    }

    // Returns the squared norm of a window after subtracting its mean. `T` is either double, for
    // one lane, or F64s, for the lanes that start at `lane`.
    template <class T = double>
    ALWAYS_INLINE T centred_square(size_t lane) const {
        const T total = load<T>(sum + lane);
        return load<T>(squares + lane) - total * total * inverse_length;
    }

    double sum[kStretches] = {};
    double squares[kStretches] = {};
    float slack[kStretches];
    const double inverse_length;
};

// Adds bound(product, norm, lane) to the bound of each window, where `norm` is the window's norm
// after subtracting its mean. The roots and divisions have a loop of their own, so that many of
// them are under way at once.
template <class Bound>
ALWAYS_INLINE void add_bounds_from_norms(const Lanes* samples, size_t size, size_t length,
                                         const Lanes* products, SlidingWindows& windows,
                                         Lanes* bounds, Bound bound) {
    constexpr size_t kBatch = 32;
    constexpr float kSmallestSquare = 1e-36f;
    const size_t count = size - length + 1;
    Lanes squares[kBatch];
    for (size_t first = 0; first < count; first += kBatch) {
        const size_t batch = minimum(kBatch, count - first);
        for (size_t n = 0; n < batch; ++n) {
            windows.add(samples[first + n + length - 1]);
            for (size_t lane = 0; lane < kStretches; lane += kF64Lanes) {
                simd::store_narrowed(squares[n].at + lane, windows.centred_square<F64s>(lane));
            }
            windows.remove(samples[first + n]);
        }
        for (size_t n = 0; n < batch; ++n) {
            for (size_t lane = 0; lane < kStretches; ++lane) {
                const float norm = __builtin_sqrtf(maximum(squares[n].at[lane], kSmallestSquare));
                bounds[first + n].at[lane] += bound(products[first + n].at[lane], norm, lane);
            }
        }
    }
}

// Adds the Euclidean bounds for normalised windows, from their correlations with the query.
ALWAYS_INLINE void add_normalized_bounds(const Lanes* samples, size_t size, const Scaling* scalings,
                                         const Pattern& pattern, const Lanes* products,
                                         SlidingWindows& windows, Lanes* bounds) {
    const float points = float(pattern.length);
    if (pattern.flat) {
        // A flat query is at a squared distance of `points` from every window that is not flat.
        const auto bound = [&](float, float norm, size_t lane) {
            const bool certainly_varies = norm > windows.slack[lane] + 1e-17f;
            return certainly_varies ? points : 0.0f;
        };
        add_bounds_from_norms(samples, size, pattern.length, products, windows, bounds, bound);
        return;
    }
    // A flat window is as far from the query as a window with a correlation of one half.
    float lowest[kStretches];
    float highest[kStretches];
    for (size_t lane = 0; lane < kStretches; ++lane) {
        lowest[lane] = scalings[lane].flat ? 0.5f : -1;
        highest[lane] = scalings[lane].flat ? 0.5f : 1;
    }
    const auto bound = [&](float product, float norm, size_t lane) {
        const float correlation = (product + windows.slack[lane]) / norm;
        return 2 * points * (1 - minimum(maximum(correlation, lowest[lane]), highest[lane]));
    };
    add_bounds_from_norms(samples, size, pattern.length, products, windows, bounds, bound);
}

// Adds the Euclidean bounds for windows that are not normalised. A squared distance is the sum of a
// part for the gap between the means, and a part for the centred shapes.
ALWAYS_INLINE void add_raw_bounds(const Lanes* samples, size_t size, const Scaling* scalings,
                                  const Pattern& pattern, const Lanes* products,
                                  SlidingWindows& windows, Lanes* bounds) {
    // A distance d that is off by at most t is bounded with no square root, because
    // (d - t)^2 >= (1 - kShare) d^2 - t^2 / kShare.
    constexpr double kShare = 1e-4;
    const size_t length = pattern.length;
    const size_t count = size - length + 1;
    const float points = float(length);
    double offset[kStretches];
    double scale[kStretches];
    double margin[kStretches];
    for (size_t lane = 0; lane < kStretches; ++lane) {
        const Scaling& scaling = scalings[lane];
        const double slack = scaling.scale * windows.slack[lane];
        const double magnitude = __builtin_fabs(scaling.centre) + __builtin_fabs(pattern.mean);
        const double error = slack + 1e-14 * length * magnitude;
        const double shape_margin =
            (2 * slack + 1e-10 * pattern.norm) * pattern.norm + slack * slack;
        offset[lane] = scaling.centre - pattern.mean;
        scale[lane] = scaling.scale;
        margin[lane] = scaling.unknown ? kInfinity : shape_margin + error * error / kShare;
    }
    for (size_t i = 0; i < count; ++i) {
        windows.add(samples[i + length - 1]);
        for (size_t lane = 0; lane < kStretches; ++lane) {
            const double mean_gap =
                offset[lane] + scale[lane] * windows.sum[lane] * windows.inverse_length;
            const double shape = scale[lane] * (scale[lane] * windows.centred_square(lane) -
                                                2 * pattern.norm * products[i].at[lane]);
            const double square =
                mean_gap * mean_gap * points + shape + pattern.norm * pattern.norm;
            const double bound = maximum(square * (1 - kShare) - margin[lane], 0.0);
            bounds[i].at[lane] += float(minimum(bound, kLargestBound));
        }
        windows.remove(samples[i]);
    }
}

void add_euclidean_bounds(const Lanes* __restrict samples, size_t size, const Scaling* scalings,
                          const Pattern& pattern, const Complex* twiddles,
                          Lanes* __restrict products, Lanes* __restrict bounds) {
    correlate(reinterpret_cast<const Complexes*>(samples), reinterpret_cast<Complexes*>(products),
              size, twiddles, pattern.spectrum);
    SlidingWindows windows(samples, size, pattern.length, scalings);
    if (pattern.normalize) {
        add_normalized_bounds(samples, size, scalings, pattern, products, windows, bounds);
    } else {
        add_raw_bounds(samples, size, scalings, pattern, products, windows, bounds);
    }
}

// How each lane's window maps to the query's units. A point is offset + scale * sample, and the
// whole window is then off by a distance of at most `error`.
struct WindowUnits {
    double scale[kStretches];
    double offset[kStretches];
    double error[kStretches];
};

ALWAYS_INLINE void find_normalized_units(const SlidingWindows& windows, double root_length,
                                         WindowUnits& units) {
    for (size_t lane = 0; lane < kStretches; ++lane) {
        const double slack = windows.slack[lane];
        const double norm = __builtin_sqrt(maximum(windows.centred_square(lane), 1e-60));
        const double scale = root_length / maximum(norm, slack);
        units.scale[lane] = scale;
        units.offset[lane] = -windows.sum[lane] * windows.inverse_length * scale;
        units.error[lane] = 2 * slack * scale + 1e-9;
    }
}

ALWAYS_INLINE void find_raw_units(const SlidingWindows& windows, const Scaling* scalings,
                                  const Pattern& pattern, WindowUnits& units) {
    for (size_t lane = 0; lane < kStretches; ++lane) {
        const Scaling& scaling = scalings[lane];
        const double magnitude =
            __builtin_fabs(scaling.centre) + __builtin_fabs(pattern.mean) + pattern.norm;
        const double error =
            scaling.scale * windows.slack[lane] + 1e-14 * pattern.length * magnitude;
        units.scale[lane] = scaling.scale;
        units.offset[lane] = scaling.centre;
        units.error[lane] = scaling.unknown ? kInfinity : error;
    }
}

// The bound is the LB_Keogh of the window's means over the boxes, which come from prefix sums.
void add_dtw_bounds(const Lanes* __restrict samples, size_t size, const Scaling* scalings,
                    const Pattern& pattern, Lanes* scratch, Lanes* __restrict bounds) {
    struct __attribute__((may_alias)) Sums {
        double at[kStretches];
    };
    Sums* __restrict prefix_sums = reinterpret_cast<Sums*>(scratch);
    prefix_sums[0] = {};
    for (size_t i = 0; i < size; ++i) {
        for (size_t lane = 0; lane < kStretches; ++lane) {
            prefix_sums[i + 1].at[lane] = prefix_sums[i].at[lane] + samples[i].at[lane];
        }
    }

    const size_t length = pattern.length;
    const double root_length = __builtin_sqrt(double(length));
    SlidingWindows windows(samples, size, length, scalings);
    for (size_t i = 0; i + length <= size; ++i) {
        windows.add(samples[i + length - 1]);
        WindowUnits units;
        double squares[kStretches] = {};
        if (pattern.normalize) {
            find_normalized_units(windows, root_length, units);
        } else {
            find_raw_units(windows, scalings, pattern, units);
        }
        for (size_t box = 0; box < pattern.boxes; ++box) {
            const Sums& before = prefix_sums[i + pattern.edges[box]];
            const Sums& after = prefix_sums[i + pattern.edges[box + 1]];
            const double points = double(pattern.edges[box + 1] - pattern.edges[box]);
            const double inverse = 1 / points;
            const double low = pattern.low[box];
            const double high = pattern.high[box];
            for (size_t lane = 0; lane < kStretches; ++lane) {
                const double sum = after.at[lane] - before.at[lane];
                const double mean = units.offset[lane] + units.scale[lane] * inverse * sum;
                const double gap = mean - minimum(maximum(mean, low), high);
                squares[lane] += points * gap * gap;
            }
        }
        for (size_t lane = 0; lane < kStretches; ++lane) {
            const double distance = maximum(__builtin_sqrt(squares[lane]) - units.error[lane], 0.0);
            bounds[i].at[lane] += float(minimum(distance * distance, kLargestBound));
        }
        windows.remove(samples[i]);
    }
}

constexpr size_t kBoundVectors = kStretches / kF32Lanes;

void find_lowest(const Lanes* bounds, size_t count, Lanes& values, Lanes& indexes) {
    F32s lowest[kBoundVectors];
    F32s lowest_index[kBoundVectors];
    for (size_t v = 0; v < kBoundVectors; ++v) {
        lowest[v] = broadcast<F32s>(__builtin_inff());
        lowest_index[v] = F32s{};
    }
    F32s index{};
    for (size_t i = 0; i < count; ++i) {
        for (size_t v = 0; v < kBoundVectors; ++v) {
            const F32s bound = load<F32s>(bounds[i].at + v * kF32Lanes);
            lowest_index[v] = bound < lowest[v] ? index : lowest_index[v];
            lowest[v] = minimum(bound, lowest[v]);
        }
        index += 1;
    }
    for (size_t v = 0; v < kBoundVectors; ++v) {
        store(values.at + v * kF32Lanes, lowest[v]);
        store(indexes.at + v * kF32Lanes, lowest_index[v]);
    }
}

size_t next_within(const Lanes* bounds, size_t start, size_t end, float limit) {
    for (; start < end; ++start) {
        I32s within{};
        for (size_t v = 0; v < kBoundVectors; ++v) {
            within |= load<F32s>(bounds[start].at + v * kF32Lanes) <= limit;
        }
        if (simd::any_true(within)) {
            break;
        }
    }
    return start;
}

}  // namespace

extern const ScanLoops TABLE_NAME = {
    scale_stretch, interleave, fft, add_euclidean_bounds, add_dtw_bounds, find_lowest, next_within,
};

}  // namespace coconut
