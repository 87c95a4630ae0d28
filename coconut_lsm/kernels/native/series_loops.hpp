// The float64 loops over whole series. `Loops` documents the entry points.
//
// A sum runs in kLanes stripes, which are added together in a fixed order whatever the vector
// width. Every backend and the NumPy reference therefore give the same distances to the last bit.
#pragma once

#include "loops.hpp"
#include "simd/operations.hpp"

namespace coconut {
namespace {

constexpr size_t kStripeVectors = kLanes / kF64Lanes;

inline size_t padded_length(size_t length) { return (length + kLanes - 1) / kLanes * kLanes; }

inline void fill_padding(double* series, size_t length, double value) {
    for (size_t i = length; i % kLanes; ++i) {
        series[i] = value;
    }
}

// Returns the sum of the lanes of term(i), for the offset i of every vector of a padded buffer.
template <class Term>
inline double striped_sum(size_t length, Term term) {
    if (!length) {
        return 0;
    }
    F64s sums[kStripeVectors];
    for (size_t v = 0; v < kStripeVectors; ++v) {
        sums[v] = F64s{} + term(v * kF64Lanes);
    }
    for (size_t i = kLanes; i < length; i += kLanes) {
        for (size_t v = 0; v < kStripeVectors; ++v) {
            sums[v] += term(i + v * kF64Lanes);
        }
    }
#pragma GCC unroll 4
    for (size_t half = kStripeVectors / 2; half; half /= 2) {
#pragma GCC unroll 4
        for (size_t v = 0; v < half; ++v) {
            sums[v] += sums[v + half];
        }
    }
    double lanes[kF64Lanes];
    store(lanes, sums[0]);
    for (size_t half = kF64Lanes / 2; half; half /= 2) {
        for (size_t lane = 0; lane < half; ++lane) {
            lanes[lane] += lanes[lane + half];
        }
    }
    return lanes[0];
}

// Finds the smallest and largest values of a buffer, including its padding.
inline void find_extremes(const double* series, size_t length, double& low, double& high) {
    F64s lows[kStripeVectors];
    F64s highs[kStripeVectors];
    for (size_t v = 0; v < kStripeVectors; ++v) {
        lows[v] = broadcast<F64s>(series[0]);
        highs[v] = lows[v];
    }
    for (size_t i = 0; i < length; i += kLanes) {
        for (size_t v = 0; v < kStripeVectors; ++v) {
            const F64s values = load<F64s>(series + i + v * kF64Lanes);
            lows[v] = minimum(lows[v], values);
            highs[v] = maximum(highs[v], values);
        }
    }
    for (size_t v = 1; v < kStripeVectors; ++v) {
        lows[0] = minimum(lows[0], lows[v]);
        highs[0] = maximum(highs[0], highs[v]);
    }
    low = series[0];
    high = series[0];
    for (size_t lane = 0; lane < kF64Lanes; ++lane) {
        low = minimum<double>(low, lows[0][lane]);
        high = maximum<double>(high, highs[0][lane]);
    }
}

// Contiguous values have their own loop, which the compiler vectorises.
template <class T>
void gather_as(const uint8_t* __restrict values, size_t stride, size_t count,
               double* __restrict out) {
    if (stride == 1) {
        for (size_t i = 0; i < count; ++i) {
            out[i] = double(load_item<T>(values, i));
        }
    } else {
        for (size_t i = 0; i < count; ++i) {
            out[i] = double(load_item<T>(values, i * stride));
        }
    }
}

void gather(const uint8_t* values, unsigned dtype, size_t stride, size_t count, double* out) {
    static constexpr decltype(&gather_as<float>) kByDtype[kDtypes] = {
        gather_as<float>,   gather_as<double>,   gather_as<int8_t>,  gather_as<uint8_t>,
        gather_as<int16_t>, gather_as<uint16_t>, gather_as<int32_t>, gather_as<uint32_t>,
        gather_as<int64_t>, gather_as<uint64_t>};
    kByDtype[dtype](values, stride, count, out);
}

void widen(const uint8_t* values, unsigned dtype, size_t length, double* out) {
    gather(values, dtype, 1, length, out);
    fill_padding(out, length, 0);
}

// Without their signs, floats are ordered as their bits are, with infinity and NaN at the top.
// Subtracting a value's bits from the limit's therefore sets the top bit if the value is too large.
template <class Bits, class Float>
bool all_floats_within(const uint8_t* values, size_t length, Float limit) {
    constexpr Bits kAllButSign = Bits(~Bits(0)) >> 1;
    const Bits limit_bits = bit_cast<Bits>(limit);
    Bits differences = 0;
    for (size_t i = 0; i < length; ++i) {
        differences |= limit_bits - (load_item<Bits>(values, i) & kAllButSign);
    }
    return differences <= kAllButSign;
}

bool all_within(const uint8_t* values, unsigned dtype, size_t length, double limit) {
    if (dtype == F4) {
        const float narrowed_limit = float(minimum<double>(limit, __FLT_MAX__));
        return all_floats_within<uint32_t>(values, length, narrowed_limit);
    }
    if (dtype == F8) {
        return all_floats_within<uint64_t>(values, length, limit);
    }
    return true;
}

// Returns the power of two that brings `magnitude` to between 0.5 and 1, or as near as a power
// from 2^-1000 to 2^1000 can.
inline double rescaling_power(double magnitude) {
    constexpr int kMantissaBits = 52;
    constexpr int kExponentBias = 1023;
    constexpr int kMostExponent = 1000;
    const int exponent = int(bit_cast<uint64_t>(magnitude) >> kMantissaBits) - (kExponentBias - 1);
    const int clamped = minimum(maximum(exponent, -kMostExponent), kMostExponent);
    return bit_cast<double>(uint64_t(kExponentBias - clamped) << kMantissaBits);
}

// Before each pass, the padding is filled with a value that adds nothing to that pass.
Moments normalize(double* series, size_t length) {
    double low;
    double high;
    fill_padding(series, length, series[0]);
    find_extremes(series, length, low, high);
    if (low == high) {
        std::memset(series, 0, padded_length(length) * sizeof *series);
        return {low, 0};
    }

    // A power of two brings the values near 1 with no rounding, so that their squares neither
    // overflow nor vanish. Subtracting the minimum keeps a large offset from swamping the shape.
    const double power = rescaling_power(maximum(-low, high));
    const double scaled_low = low * power;
    fill_padding(series, length, low);
    const double sum = striped_sum(length, [&](size_t i) {
        const F64s shifted = load<F64s>(series + i) * power - scaled_low;
        store(series + i, shifted);
        return shifted;
    });
    const double mean = sum / length;

    fill_padding(series, length, mean);
    const double squares = striped_sum(length, [&](size_t i) {
        const F64s centred = load<F64s>(series + i) - mean;
        return centred * centred;
    });
    const double deviation = __builtin_sqrt(squares / length);

    const double inverse = 1 / deviation;
    for (size_t start = 0; start < length; start += kLanes) {
        for (size_t i = start; i < start + kLanes; i += kF64Lanes) {
            store(series + i, (load<F64s>(series + i) - mean) * inverse);
        }
    }
    // A deviation of zero means that the series is flat, so this one must not round to zero.
    return {(scaled_low + mean) / power, maximum(deviation / power, __DBL_DENORM_MIN__)};
}

void project(const double* series, const double* basis, const size_t* first, const size_t* last,
             size_t segments, size_t length, double* out) {
    for (size_t segment = 0; segment < segments; ++segment) {
        const size_t start = first[segment];
        const size_t striped_length = (last[segment] - start) / kLanes * kLanes;
        double sum = striped_sum(striped_length, [&](size_t i) {
            return load<F64s>(series + start + i) * load<F64s>(basis + start + i);
        });
        for (size_t i = start + striped_length; i < last[segment]; ++i) {
            sum += series[i] * basis[i];
        }
        out[segment] = sum;
        basis += length;
    }
}

double squared_distance(const double* a, const double* b, size_t length) {
    return striped_sum(length, [&](size_t i) {
        const F64s gap = load<F64s>(a + i) - load<F64s>(b + i);
        return gap * gap;
    });
}

double squared_lb_keogh(const double* series, const double* low, const double* high,
                        size_t length) {
    return striped_sum(length, [&](size_t i) {
        const F64s values = load<F64s>(series + i);
        const F64s clamped = minimum(maximum(values, load<F64s>(low + i)), load<F64s>(high + i));
        const F64s gap = values - clamped;
        return gap * gap;
    });
}

}  // namespace
}  // namespace coconut
