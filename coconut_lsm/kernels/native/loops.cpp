// The float64 loops, and the table for one instruction set.
//
// Sums run in kLanes stripes and fold in a fixed order, whatever the vector width, so every set
// and the NumPy twins give the same distances to the last bit. Nothing here instantiates a
// standard template: the linker could hand this set's copy of it to a CPU that lacks the set.
#include "loops.hpp"

#include <cstring>

#include "bytes.hpp"

namespace coconut {
namespace {

#if defined(__AVX512F__)
constexpr size_t kWidth = 8;
#elif defined(__AVX2__)
constexpr size_t kWidth = 4;
#else
constexpr size_t kWidth = 2;
#endif
constexpr size_t kVectors = kLanes / kWidth;
constexpr double kInfinity = __builtin_inf();
typedef double Reals __attribute__((vector_size(kWidth * sizeof(double))));

inline Reals get(const double* at) {
    Reals value;
    std::memcpy(&value, at, sizeof value);
    return value;
}
inline Reals put(double* at, Reals value) {
    std::memcpy(at, &value, sizeof value);
    return value;
}
inline Reals all(double value) { return value - Reals{}; }
template <class T>
inline T least(T a, T b) { return a < b ? a : b; }
template <class T>
inline T greatest(T a, T b) { return a > b ? a : b; }

inline void pad(double* series, size_t length, double value) {
    for (size_t i = length; i % kLanes; ++i) series[i] = value;
}

// The sum of term(i) over every vector of a padded buffer.
template <class Term>
inline double striped(size_t length, Term term) {
    Reals sums[kVectors] = {};
    for (size_t i = 0; i < length; i += kLanes)
        for (size_t v = 0; v < kVectors; ++v) sums[v] += term(i + v * kWidth);
    for (size_t half = kVectors / 2; half; half /= 2)
        for (size_t v = 0; v < half; ++v) sums[v] += sums[v + half];
    double lanes[kWidth];
    put(lanes, sums[0]);
    for (size_t half = kWidth / 2; half; half /= 2)
        for (size_t l = 0; l < half; ++l) lanes[l] += lanes[l + half];
    return lanes[0];
}

inline void extremes(const double* series, size_t length, double& low, double& high) {
    Reals lows[kVectors], highs[kVectors];
    for (size_t v = 0; v < kVectors; ++v) lows[v] = highs[v] = all(series[0]);
    for (size_t i = 0; i < length; i += kLanes)
        for (size_t v = 0; v < kVectors; ++v) {
            const Reals value = get(series + i + v * kWidth);
            lows[v] = least(lows[v], value), highs[v] = greatest(highs[v], value);
        }
    for (size_t v = 1; v < kVectors; ++v)
        lows[0] = least(lows[0], lows[v]), highs[0] = greatest(highs[0], highs[v]);
    low = high = series[0];
    for (size_t l = 0; l < kWidth; ++l)
        low = least<double>(low, lows[0][l]), high = greatest<double>(high, highs[0][l]);
}

template <class T>
inline T item(const uint8_t* values, size_t i) {
    T value;
    std::memcpy(&value, values + i * sizeof value, sizeof value);
    return value;
}

template <class T>
void widen_from(const uint8_t* __restrict values, size_t length, double* __restrict out) {
    for (size_t i = 0; i < length; ++i) out[i] = double(item<T>(values, i));
}

void widen(const uint8_t* values, unsigned dtype, size_t length, double* out) {
    static constexpr decltype(&widen_from<float>) by_dtype[kDtypes] = {
        widen_from<float>,   widen_from<double>,   widen_from<int8_t>,  widen_from<uint8_t>,
        widen_from<int16_t>, widen_from<uint16_t>, widen_from<int32_t>, widen_from<uint32_t>,
        widen_from<int64_t>, widen_from<uint64_t>};
    by_dtype[dtype](values, length, out);
    pad(out, length, 0);
}

// Without their signs, floats order as their bits do, with infinity and NaN on top.
template <class Bits, class Float>
bool bounded_as(const uint8_t* values, size_t length, Float most) {
    const Bits top = item<Bits>(reinterpret_cast<const uint8_t*>(&most), 0);
    const Bits size = Bits(~Bits(0)) >> 1;
    Bits borrowed = 0;
    for (size_t i = 0; i < length; ++i) borrowed |= top - (item<Bits>(values, i) & size);
    return borrowed <= size;
}

bool bounded(const uint8_t* values, unsigned dtype, size_t length, double most) {
    if (dtype == F4) return bounded_as<uint32_t>(values, length, float(least<double>(most, __FLT_MAX__)));
    return dtype != F8 || bounded_as<uint64_t>(values, length, most);
}

Moments normalize(double* x, size_t length) {
    double low, high;
    pad(x, length, x[0]);
    extremes(x, length, low, high);
    if (low == high) {
        std::memset(x, 0, (length + kLanes - 1) / kLanes * kLanes * sizeof *x);
        return {low, 0};
    }
    // A power of two brings the values near 1 with no rounding, so that squares neither overflow
    // nor vanish. Taking off the minimum first keeps a large level from swamping the shape.
    const double size = greatest(-low, high);
    const int exponent = int(item<uint64_t>(reinterpret_cast<const uint8_t*>(&size), 0) >> 52) - 1022;
    const uint64_t bits = uint64_t(1023 - least(greatest(exponent, -1000), 1000)) << 52;
    const double power = item<double>(reinterpret_cast<const uint8_t*>(&bits), 0), floor = low * power;

    pad(x, length, low);
    const double mean =
        striped(length, [&](size_t i) { return put(x + i, get(x + i) * power - floor); }) / length;
    pad(x, length, mean);
    const double deviation = __builtin_sqrt(striped(length, [&](size_t i) {
        const Reals centred = get(x + i) - mean;
        return centred * centred;
    }) / length);
    const double inverse = 1 / deviation;
    for (size_t i = 0; i < length; i += kLanes)
        for (size_t v = i; v < i + kLanes; v += kWidth) put(x + v, (get(x + v) - mean) * inverse);
    return {(floor + mean) / power, deviation / power};
}

double dot(const double* a, const double* b, size_t count) {
    const size_t whole = count / kLanes * kLanes;
    double sum = striped(whole, [&](size_t i) { return get(a + i) * get(b + i); });
    for (size_t i = whole; i < count; ++i) sum += a[i] * b[i];
    return sum;
}

double square_distance(const double* a, const double* b, size_t length) {
    return striped(length, [&](size_t i) {
        const Reals gap = get(a + i) - get(b + i);
        return gap * gap;
    });
}

double square_gap(const double* series, const double* low, const double* high, size_t length) {
    return striped(length, [&](size_t i) {
        const Reals value = get(series + i);
        const Reals gap = value - least(greatest(value, get(low + i)), get(high + i));
        return gap * gap;
    });
}

void sketch(const double* series, size_t length, size_t plane, uint8_t* coarse, uint8_t* fine) {
    double low, high;  // the padding is zero, which a normalised series' range always holds
    extremes(series, length, low, high);
    Terms close{float(low), float((high - low) / 255), 0, 0};
    Terms rough{float(low + 7.5 * close.scale), 16 * close.scale, 0, 0};
    const float inverse = close.scale > 0 ? 1 / close.scale : 0;

    // Sixty-four points at a time, each with a float32 sum of its own so that the loop vectorises.
    constexpr size_t stride = 64;
    float sums[4][stride] = {};
    std::memset(coarse + sizeof(Terms), 0, plane);
    std::memset(fine + sizeof(Terms), 0, plane);
    double totals[4] = {};
    for (size_t start = 0; start < length; start += stride) {
        uint8_t steps[stride] = {};
        const size_t count = least(stride, length - start);
        for (size_t i = 0; i < count; ++i) {
            const float value = float(series[start + i]);
            const int32_t step = int32_t(least((value - close.base) * inverse + 0.5f, 255.0f));
            const float near = close.base + close.scale * float(step);
            const float far = rough.base + rough.scale * float(step >> 4);
            sums[0][i] += (near - value) * (near - value), sums[1][i] += near * near;
            sums[2][i] += (far - value) * (far - value), sums[3][i] += far * far;
            steps[i] = uint8_t(step);
        }
        for (size_t half = 0; half < stride; half += 32) {
            const bool second = start + half >= plane;
            const size_t at = sizeof(Terms) + start + half - (second ? plane : 0);
            uint8_t *__restrict highs = coarse + at, *__restrict lows = fine + at;
            if (second)
                for (size_t i = 0; i < 32; ++i)
                    highs[i] |= steps[half + i] & 0xF0, lows[i] |= uint8_t(steps[half + i] << 4);
            else
                for (size_t i = 0; i < 32; ++i)
                    highs[i] = steps[half + i] >> 4, lows[i] = steps[half + i] & 15;
        }
        if (start % (8 * stride) == 7 * stride || start + stride >= length)  // before rounding grows
            for (size_t n = 0; n < 4; ++n) {
                double wide[stride];
                for (size_t i = 0; i < stride; ++i) wide[i] = sums[n][i], sums[n][i] = 0;
                totals[n] += striped(stride, [&](size_t i) { return get(wide + i); });
            }
    }
    // Each point above is off by a few float32 roundings of the range. Probe::slack covers the norm.
    const double rounding = 1e-6 * (high - low) * __builtin_sqrt(double(length));
    close.error = float(__builtin_sqrt(totals[0]) * 1.00001 + rounding), close.square = float(totals[1]);
    rough.error = float(__builtin_sqrt(totals[2]) * 1.00001 + rounding), rough.square = float(totals[3]);
    std::memcpy(coarse, &rough, sizeof rough);
    std::memcpy(fine, &close, sizeof close);
}

// `out` has room for twice the plane.
void unsketch(const uint8_t* __restrict coarse, const uint8_t* __restrict fine, size_t length,
              size_t plane, Moments moments, double* __restrict out) {
    const Terms terms = item<Terms>(fine, 0);
    const double base = moments.mean + moments.deviation * terms.base;
    const double scale = moments.deviation * terms.scale;
    coarse += sizeof(Terms), fine += sizeof(Terms);
    for (size_t i = 0; i < plane; ++i)
        out[i] = base + scale * int32_t((coarse[i] & 15) << 4 | (fine[i] & 15));
    for (size_t i = 0; i < plane; ++i)
        out[plane + i] = base + scale * int32_t((coarse[i] & 0xF0) | fine[i] >> 4);
    pad(out, length, 0);
}

// One row of the cost matrix for each point of the candidates, kept in place: cell j + 1 is the
// cheapest path that ends at query point j.
void warp(const Warp& job, double* out) {
    const size_t length = job.length, band = job.band;
    for (size_t j = 0; j < (length + 1) * kLanes; ++j) job.cells[j] = j < kLanes ? 0 : kInfinity;
    for (size_t i = 0; i < length; ++i) {
        const size_t first = i > band ? i - band : 0, last = least(length - 1, i + band);
        Reals point[kVectors], left[kVectors], corner[kVectors], cheapest[kVectors];
        for (size_t v = 0; v < kVectors; ++v) {
            point[v] = get(job.series + i * kLanes + v * kWidth);
            corner[v] = get(job.cells + first * kLanes + v * kWidth);
            left[v] = cheapest[v] = put(job.cells + first * kLanes + v * kWidth, all(kInfinity));
        }
        for (size_t j = first; j <= last; ++j) {
            const double target = job.query[j];
            for (size_t v = 0; v < kVectors; ++v) {
                double* cell = job.cells + (j + 1) * kLanes + v * kWidth;
                const Reals above = get(cell), gap = point[v] - target;
                left[v] = put(cell, gap * gap + least(least(above, corner[v]), left[v]));
                corner[v] = above, cheapest[v] = least(cheapest[v], left[v]);
            }
        }
        if (i % 4 != 3) continue;
        Reals hope = all(kInfinity);
        for (size_t v = 0; v < kVectors; ++v)
            hope = least(hope, cheapest[v] + get(job.ahead + i * kLanes + v * kWidth));
        bool alive = false;
        for (size_t l = 0; l < kWidth; ++l) alive |= hope[l] <= job.limit;
        if (!alive) {
            for (size_t l = 0; l < kLanes; ++l) out[l] = kInfinity;
            return;
        }
        if (i % 64 == 63) job.poll(job.user);
    }
    std::memcpy(out, job.cells + length * kLanes, kLanes * sizeof *out);
}

}  // namespace

const Loops LOOPS_NAME = {widen, bounded, normalize, dot,       square_distance, square_gap, sketch,
                          unsketch, gaps, at_most,   plane_dot, coarse_block,    warp};

}  // namespace coconut
