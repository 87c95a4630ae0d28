// The scan's radix-4 FFT, which transforms eight complex series at once.
#pragma once

#include "scan_loops.hpp"
#include "simd/operations.hpp"

namespace coconut {
namespace {

constexpr size_t kSeriesVectors = kStretches / 2 / kF32Lanes;
static_assert(kSeriesVectors >= 1, "the scan needs registers of at most 32 bytes");

// One point of each of the eight series, which is another view of a `Lanes`.
struct __attribute__((may_alias)) Complexes {
    F32s re[kSeriesVectors];
    F32s im[kSeriesVectors];
};

ALWAYS_INLINE Complexes operator+(const Complexes& a, const Complexes& b) {
    Complexes sum;
    for (size_t v = 0; v < kSeriesVectors; ++v) {
        sum.re[v] = a.re[v] + b.re[v];
        sum.im[v] = a.im[v] + b.im[v];
    }
    return sum;
}

ALWAYS_INLINE Complexes operator-(const Complexes& a, const Complexes& b) {
    Complexes difference;
    for (size_t v = 0; v < kSeriesVectors; ++v) {
        difference.re[v] = a.re[v] - b.re[v];
        difference.im[v] = a.im[v] - b.im[v];
    }
    return difference;
}

ALWAYS_INLINE Complexes times_i(const Complexes& a) {
    Complexes product;
    for (size_t v = 0; v < kSeriesVectors; ++v) {
        product.re[v] = -a.im[v];
        product.im[v] = a.re[v];
    }
    return product;
}

ALWAYS_INLINE Complexes times(const Complexes& a, Complex w) {
    Complexes product;
    for (size_t v = 0; v < kSeriesVectors; ++v) {
        product.re[v] = a.re[v] * w.re - a.im[v] * w.im;
        product.im[v] = a.re[v] * w.im + a.im[v] * w.re;
    }
    return product;
}

ALWAYS_INLINE Complexes times_conjugate(const Complexes& a, Complex w) {
    Complexes product;
    for (size_t v = 0; v < kSeriesVectors; ++v) {
        product.re[v] = a.re[v] * w.re + a.im[v] * w.im;
        product.im[v] = a.im[v] * w.re - a.re[v] * w.im;
    }
    return product;
}

enum Direction { kForward, kInverse };

// Applies a radix-4 butterfly in place.
template <Direction kDirection>
ALWAYS_INLINE void butterfly(Complexes& a, Complexes& b, Complexes& c, Complexes& d) {
    const Complexes even_sum = a + c;
    const Complexes odd_sum = b + d;
    const Complexes even_difference = a - c;
    const Complexes odd_difference = times_i(b - d);
    a = even_sum + odd_sum;
    c = even_sum - odd_sum;
    if (kDirection == kForward) {
        b = even_difference - odd_difference;
        d = even_difference + odd_difference;
    } else {
        b = even_difference + odd_difference;
        d = even_difference - odd_difference;
    }
}

// Applies the first stage of a forward transform, which leaves four transforms of a quarter of the
// size to be done. `in` may be the same as `out`.
ALWAYS_INLINE void forward_stage(const Complexes* in, Complexes* out, size_t quarter,
                                 const Complex* twiddles) {
    for (size_t j = 0; j < quarter; ++j) {
        Complexes a = in[j];
        Complexes b = in[j + quarter];
        Complexes c = in[j + 2 * quarter];
        Complexes d = in[j + 3 * quarter];
        butterfly<kForward>(a, b, c, d);
        out[j] = a;
        out[j + quarter] = times(b, twiddles[0]);
        out[j + 2 * quarter] = times(c, twiddles[1]);
        out[j + 3 * quarter] = times(d, twiddles[2]);
        twiddles += 3;
    }
}

// Undoes `forward_stage` in place, apart from a factor of four.
ALWAYS_INLINE void inverse_stage(Complexes* points, size_t quarter, const Complex* twiddles) {
    for (size_t j = 0; j < quarter; ++j) {
        Complexes a = points[j];
        Complexes b = times_conjugate(points[j + quarter], twiddles[0]);
        Complexes c = times_conjugate(points[j + 2 * quarter], twiddles[1]);
        Complexes d = times_conjugate(points[j + 3 * quarter], twiddles[2]);
        butterfly<kInverse>(a, b, c, d);
        points[j] = a;
        points[j + quarter] = b;
        points[j + 2 * quarter] = c;
        points[j + 3 * quarter] = d;
        twiddles += 3;
    }
}

void forward_transform(Complexes* points, size_t size, const Complex* twiddles) {
    if (size == 2) {
        const Complexes a = points[0];
        const Complexes b = points[1];
        points[0] = a + b;
        points[1] = a - b;
    } else if (size > 2) {
        forward_stage(points, points, size / 4, twiddles);
        for (size_t part = 0; part < 4; ++part) {
            forward_transform(points + part * size / 4, size / 4, twiddles + size / 4 * 3);
        }
    }
}

void fft(Lanes* samples, size_t size, const Complex* twiddles) {
    forward_transform(reinterpret_cast<Complexes*>(samples), size, twiddles);
}

// Correlates each series with the query: it transforms the series, multiplies it by the conjugate
// of the query's spectrum, and transforms it back. It finishes each quarter before it starts the
// next, so that small parts stay in the cache. `size` must be at least 8.
void correlate(const Complexes* in, Complexes* out, size_t size, const Complex* twiddles,
               const Complex* spectrum) {
    const size_t quarter = size / 4;
    forward_stage(in, out, quarter, twiddles);
    for (size_t start = 0; start < size; start += quarter) {
        Complexes* part = out + start;
        const Complex* factors = spectrum + start;
        if (quarter == 2) {
            const Complexes a = times_conjugate(part[0] + part[1], factors[0]);
            const Complexes b = times_conjugate(part[0] - part[1], factors[1]);
            part[0] = a + b;
            part[1] = a - b;
        } else if (quarter == 4) {
            Complexes a = part[0];
            Complexes b = part[1];
            Complexes c = part[2];
            Complexes d = part[3];
            butterfly<kForward>(a, b, c, d);
            a = times_conjugate(a, factors[0]);
            b = times_conjugate(b, factors[1]);
            c = times_conjugate(c, factors[2]);
            d = times_conjugate(d, factors[3]);
            butterfly<kInverse>(a, b, c, d);
            part[0] = a;
            part[1] = b;
            part[2] = c;
            part[3] = d;
        } else {
            correlate(part, part, quarter, twiddles + 3 * quarter, factors);
        }
    }
    inverse_stage(out, quarter, twiddles);
}

}  // namespace
}  // namespace coconut
