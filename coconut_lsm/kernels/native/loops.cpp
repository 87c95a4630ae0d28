// The float64 loops, and the table for one instruction set.
//
// Sums run in kLanes stripes and fold in a fixed order, whatever the vector width, so every set
// and the NumPy reference give the same distances to the last bit. Nothing here instantiates a
// standard template: the linker could hand this set's copy of it to a CPU that lacks the set.
#include "loops.hpp"

#include <cstring>

#include "code_loops.hpp"
#include "fitted_loops.hpp"
#include "sketch_loops.hpp"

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
inline T least(T a, T b) {
    return a < b ? a : b;
}
template <class T>
inline T greatest(T a, T b) {
    return a > b ? a : b;
}

inline void pad(double* series, size_t length, double value) {
    for (size_t i = length; i % kLanes; ++i) {
        series[i] = value;
    }
}

// The sum of term(i) over every vector of a padded buffer.
template <class Term>
inline double striped(size_t length, Term term) {
    if (!length) {
        return 0;
    }
    Reals sums[kVectors];
    for (size_t v = 0; v < kVectors; ++v) {
        sums[v] = Reals{} + term(v * kWidth);
    }
    for (size_t i = kLanes; i < length; i += kLanes) {
        for (size_t v = 0; v < kVectors; ++v) {
            sums[v] += term(i + v * kWidth);
        }
    }
#pragma GCC unroll 4
    for (size_t half = kVectors / 2; half; half /= 2)
#pragma GCC unroll 4
        for (size_t v = 0; v < half; ++v) {
            sums[v] += sums[v + half];
        }
    double lanes[kWidth];
    put(lanes, sums[0]);
    for (size_t half = kWidth / 2; half; half /= 2) {
        for (size_t l = 0; l < half; ++l) {
            lanes[l] += lanes[l + half];
        }
    }
    return lanes[0];
}

inline void extremes(const double* series, size_t length, double& low, double& high) {
    Reals lows[kVectors], highs[kVectors];
    for (size_t v = 0; v < kVectors; ++v) {
        lows[v] = highs[v] = all(series[0]);
    }
    for (size_t i = 0; i < length; i += kLanes) {
        for (size_t v = 0; v < kVectors; ++v) {
            const Reals value = get(series + i + v * kWidth);
            lows[v] = least(lows[v], value), highs[v] = greatest(highs[v], value);
        }
    }
    for (size_t v = 1; v < kVectors; ++v) {
        lows[0] = least(lows[0], lows[v]), highs[0] = greatest(highs[0], highs[v]);
    }
    low = high = series[0];
    for (size_t l = 0; l < kWidth; ++l) {
        low = least<double>(low, lows[0][l]), high = greatest<double>(high, highs[0][l]);
    }
}

template <class T>
void gather_from(const uint8_t* __restrict values, size_t stride, size_t count,
                 double* __restrict out) {
    if (stride == 1) {
        for (size_t i = 0; i < count; ++i) {
            out[i] = double(item<T>(values, i));
        }
    } else {
        for (size_t i = 0; i < count; ++i) {
            out[i] = double(item<T>(values, i * stride));
        }
    }
}

void gather(const uint8_t* values, unsigned dtype, size_t stride, size_t count, double* out) {
    static constexpr decltype(&gather_from<float>) by_dtype[kDtypes] = {
        gather_from<float>,   gather_from<double>,   gather_from<int8_t>,  gather_from<uint8_t>,
        gather_from<int16_t>, gather_from<uint16_t>, gather_from<int32_t>, gather_from<uint32_t>,
        gather_from<int64_t>, gather_from<uint64_t>};
    by_dtype[dtype](values, stride, count, out);
}

void widen(const uint8_t* values, unsigned dtype, size_t length, double* out) {
    gather(values, dtype, 1, length, out);
    pad(out, length, 0);
}

// Without their signs, floats order as their bits do, with infinity and NaN on top.
template <class Bits, class Float>
bool bounded_as(const uint8_t* values, size_t length, Float most) {
    const Bits top = item<Bits>(reinterpret_cast<const uint8_t*>(&most), 0);
    const Bits size = Bits(~Bits(0)) >> 1;
    Bits borrowed = 0;
    for (size_t i = 0; i < length; ++i) {
        borrowed |= top - (item<Bits>(values, i) & size);
    }
    return borrowed <= size;
}

bool bounded(const uint8_t* values, unsigned dtype, size_t length, double most) {
    if (dtype == F4) {
        return bounded_as<uint32_t>(values, length, float(least<double>(most, __FLT_MAX__)));
    }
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
    const int exponent =
        int(item<uint64_t>(reinterpret_cast<const uint8_t*>(&size), 0) >> 52) - 1022;
    const uint64_t bits = uint64_t(1023 - least(greatest(exponent, -1000), 1000)) << 52;
    const double power = item<double>(reinterpret_cast<const uint8_t*>(&bits), 0),
                 floor = low * power;

    pad(x, length, low);
    const double mean =
        striped(length, [&](size_t i) { return put(x + i, get(x + i) * power - floor); }) / length;
    pad(x, length, mean);
    const double deviation = __builtin_sqrt(striped(length,
                                                    [&](size_t i) {
                                                        const Reals centred = get(x + i) - mean;
                                                        return centred * centred;
                                                    }) /
                                            length);
    const double inverse = 1 / deviation;
    for (size_t i = 0; i < length; i += kLanes) {
        for (size_t v = i; v < i + kLanes; v += kWidth) {
            put(x + v, (get(x + v) - mean) * inverse);
        }
    }
    return {(floor + mean) / power,
            greatest(deviation / power, __DBL_DENORM_MIN__)};  // 0 means flat
}

void project(const double* series, const double* basis, const size_t* first, const size_t* last,
             size_t segments, size_t length, double* out) {
    for (size_t s = 0; s < segments; ++s, basis += length) {
        const size_t from = first[s], whole = (last[s] - from) / kLanes * kLanes;
        double sum = striped(
            whole, [&](size_t i) { return get(series + from + i) * get(basis + from + i); });
        for (size_t i = from + whole; i < last[s]; ++i) {
            sum += series[i] * basis[i];
        }
        out[s] = sum;
    }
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
    constexpr size_t width = 2 * kWidth, stride = 512;  // float32 sums stay short, and so accurate
    typedef float Floats __attribute__((vector_size(width * 4)));
    typedef int32_t Ints __attribute__((vector_size(width * 4)));
    double low, high;  // the padding is zero, which a normalised series' range always holds
    extremes(series, length, low, high);
    const float base = float(low), scale = float((high - low) / 255),
                inverse = scale > 0 ? 1 / scale : 0;
    const float far_base = float(low + 7.5 * scale), far_scale = 16 * scale;

    Ints places;
    for (size_t l = 0; l < width; ++l) {
        places[l] = int32_t(l);
    }
    double near_error = 0, near_square = 0, far_error = 0, far_along = 0;
    for (size_t start = 0; start < 2 * plane; start += stride) {
        const size_t count = least(stride, 2 * plane - start);
        const size_t filled = least(count, (length + kLanes - 1) / kLanes * kLanes - start);
        float values[stride];
        int32_t steps[stride];
        for (size_t i = 0; i < filled; ++i) {
            values[i] = float(series[start + i]);
        }
        for (size_t i = filled; i < count; ++i) {
            steps[i] = 0;
        }
        Floats sums[4] = {};
        for (size_t i = 0; i < filled; i += width) {
            Floats value;
            std::memcpy(&value, values + i, sizeof value);
            const Ints inside = places < int32_t(length - start) - int32_t(i);
            const Floats cell = least((value - base) * inverse + 0.5f, 255 - Floats{});
            const Ints step = __builtin_convertvector(cell, Ints) & inside;
            const Floats near =
                Floats(Ints(base + scale * __builtin_convertvector(step, Floats)) & inside);
            const Floats far = Floats(
                Ints(far_base + far_scale * __builtin_convertvector(step >> 4, Floats)) & inside);
            sums[0] += (near - value) * (near - value), sums[1] += near * near;
            sums[2] += (far - value) * (far - value), sums[3] += (far - value) * value;
            std::memcpy(steps + i, &step, sizeof step);
        }
        for (size_t l = 0; l < width; ++l) {
            near_error += sums[0][l], near_square += sums[1][l], far_error += sums[2][l],
                far_along += sums[3][l];
        }

        const size_t firsts = start < plane ? least(count, plane - start) : 0;
        uint8_t* __restrict highs = coarse + sizeof(Terms), * __restrict lows =
                                                                fine + sizeof(Terms);
        for (size_t i = 0; i < firsts; ++i) {
            highs[start + i] = uint8_t(steps[i] >> 4), lows[start + i] = uint8_t(steps[i] & 15);
        }
        for (size_t i = firsts; i < count; ++i) {
            highs[start + i - plane] |= uint8_t(steps[i] & 0xF0),
                lows[start + i - plane] |= uint8_t(steps[i] << 4);
        }
    }
    // Each point above is off by a few float32 roundings of the range. Probe::slack covers the
    // rest.
    const double norm = __builtin_sqrt(double(length)), rounding = 1e-6 * (high - low) * norm;
    const double longer = far_along / norm,
                 across = greatest(0.0, far_error * 1.0001 - longer * longer);
    const Terms close{base, scale, float(__builtin_sqrt(near_error) * 1.00001 + rounding),
                      float(near_square)};
    const CoarseTerms rough{far_base, far_scale, scale > 0 ? float(norm + longer) : 0,
                            float(__builtin_sqrt(across) + rounding)};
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
    for (size_t i = 0; i < plane; ++i) {
        out[i] = base + scale * int32_t((coarse[i] & 15) << 4 | (fine[i] & 15));
    }
    for (size_t i = 0; i < plane; ++i) {
        out[plane + i] = base + scale * int32_t((coarse[i] & 0xF0) | fine[i] >> 4);
    }
    pad(out, length, 0);
}

// One row of the cost matrix for each point of the candidates, kept in place: cell j + 1 is the
// cheapest path that ends at query point j. All channels share the path.
template <bool kSeveral>
__attribute__((noinline)) void warp_rows(const Warp& job, double* out) {
    const size_t length = job.length, band = job.band, channels = kSeveral ? job.channels : 1;
    for (size_t j = 0; j < (length + 1) * kLanes; ++j) {
        job.cells[j] = j < kLanes ? 0 : kInfinity;
    }
    for (size_t i = 0; i < length; ++i) {
        const size_t first = i > band ? i - band : 0, last = least(length - 1, i + band);
        Reals point[kVectors], left[kVectors], corner[kVectors], cheapest[kVectors];
        for (size_t v = 0; v < kVectors; ++v) {
            point[v] = get(job.series + i * channels * kLanes + v * kWidth);
            corner[v] = get(job.cells + first * kLanes + v * kWidth);
            left[v] = cheapest[v] = put(job.cells + first * kLanes + v * kWidth, all(kInfinity));
        }
        for (size_t j = first; j <= last; ++j) {
            const double target = job.query[j];
            for (size_t v = 0; v < kVectors; ++v) {
                double* cell = job.cells + (j + 1) * kLanes + v * kWidth;
                const Reals above = get(cell), gap = point[v] - target;
                Reals cost = gap * gap;
                for (size_t c = 1; c < channels; ++c) {
                    const Reals other = get(job.series + (i * channels + c) * kLanes + v * kWidth) -
                                        job.query[c * length + j];
                    cost += other * other;
                }
                left[v] = put(cell, cost + least(least(above, corner[v]), left[v]));
                corner[v] = above, cheapest[v] = least(cheapest[v], left[v]);
            }
        }
        if (i % 4 != 3) {
            continue;
        }
        Reals hope = all(kInfinity);
        for (size_t v = 0; v < kVectors; ++v) {
            hope = least(hope, cheapest[v] + get(job.ahead + i * kLanes + v * kWidth));
        }
        bool alive = false;
        for (size_t l = 0; l < kWidth; ++l) {
            alive |= hope[l] <= job.limit;
        }
        if (!alive) {
            for (size_t l = 0; l < kLanes; ++l) {
                out[l] = kInfinity;
            }
            return;
        }
        if (i % 64 == 63) {
            job.poll(job.user);
        }
    }
    std::memcpy(out, job.cells + length * kLanes, kLanes * sizeof *out);
}

void warp(const Warp& job, double* out) {
    job.channels > 1 ? warp_rows<true>(job, out) : warp_rows<false>(job, out);
}

}  // namespace

const Loops LOOPS_NAME = {
    widen,           gather,       bounded,      normalize,        project,
    square_distance, square_gap,   sketch,       unsketch,         gaps,
    at_most,         codes_block,  codes_near,   transpose_codes,  codes_transposed,
    plane_dot,       sketch_dot,   coarse_block, transpose_coarse, coarse_transposed,
    fine_block,      warp,         products,     sketch_steps,     slice_cells,
    cell_tables,     cells_within, kShuffles};

}  // namespace coconut
