// Compiled once for each instruction set. As in loops.cpp, nothing instantiates a standard
// template.
#include "join_loops.hpp"

#include <cstring>

#ifdef __AVX2__
#include <immintrin.h>
#endif

namespace coconut {
namespace {

#ifdef __AVX2__
constexpr ptrdiff_t kWidth = 4;
#else
constexpr ptrdiff_t kWidth = 2;
#endif
constexpr ptrdiff_t kVectors = kBand / kWidth;
typedef double Reals __attribute__((vector_size(kWidth * sizeof(double))));
typedef int64_t Bits __attribute__((vector_size(kWidth * sizeof(double))));

inline Reals get(const double* at) {
    Reals value;
    std::memcpy(&value, at, sizeof value);
    return value;
}
inline void put(double* at, Reals value) { std::memcpy(at, &value, sizeof value); }
inline Reals all(double value) { return value - Reals{}; }
inline Reals greatest(Reals a, Reals b) { return a > b ? a : b; }

inline uint32_t signs(Bits bits) {
#ifdef __AVX2__
    return _mm256_movemask_pd(__m256d(bits));
#else
    return (bits[0] < 0) | (bits[1] < 0) << 1;
#endif
}

double covariance(const double* a, double mean_a, const double* b, double mean_b, size_t length) {
    Reals sums[4] = {};
    size_t i = 0;
    while (i + 4 * kWidth <= length) {
        for (int v = 0; v < 4; ++v, i += kWidth) {
            sums[v] += (get(a + i) - mean_a) * (get(b + i) - mean_b);
        }
    }
    const Reals lanes = sums[0] + sums[1] + sums[2] + sums[3];
    double sum = 0;
    for (ptrdiff_t l = 0; l < kWidth; ++l) {
        sum += lanes[l];
    }
    for (; i < length; ++i) {
        sum += (a[i] - mean_a) * (b[i] - mean_b);
    }
    return sum;
}

void set_floors(Band& band, ptrdiff_t row, ptrdiff_t end) {
    const WindowTerms rows = *band.rows, columns = *band.columns;
    double* const floors = band.floors;
    for (ptrdiff_t i = row, j = row + band.diagonal; i < end; i += kWidth, j += kWidth) {
        const Reals limit = greatest(get(rows.limit + i), get(columns.most_limit + j));
        const Reals needed = get(rows.weight + i) + get(columns.least_weight + j) - limit;
        const Reals floor = needed * get(rows.spread + i) * get(columns.least_spread + j) * 0.5;
        put(floors + i, (needed > 0) & (floor >= 0) ? floor : all(-__builtin_inf()));
    }
}

// Most rows of one channel end here, with the band in registers.
inline ptrdiff_t next_above_floor(Band& band, ptrdiff_t row, ptrdiff_t end) {
    const double *rise = band.rows->rise, *swing = band.rows->swing, *floors = band.floors;
    const double *rises = band.columns->rise + row + band.diagonal,
                 *swings = band.columns->swing + row + band.diagonal;
    Reals sums[kVectors];
#pragma GCC unroll 16
    for (ptrdiff_t v = 0; v < kVectors; ++v) {
        sums[v] = get(band.covariances + v * kWidth);
    }
    for (; row < end; ++row, ++rises, ++swings) {
        Reals highest[2];
#pragma GCC unroll 16
        for (ptrdiff_t v = 0; v < kVectors; ++v) {
            sums[v] += rise[row] * get(swings + v * kWidth);
            sums[v] += swing[row] * get(rises + v * kWidth);
            highest[v % 2] = v < 2 ? sums[v] : greatest(highest[v % 2], sums[v]);
        }
        if (signs(greatest(highest[0], highest[1]) >= floors[row])) {
            break;
        }
    }
#pragma GCC unroll 16
    for (ptrdiff_t v = 0; v < kVectors; ++v) {
        put(band.covariances + v * kWidth, sums[v]);
    }
    return row;
}

template <bool kStep>
inline bool passes(Band& band, ptrdiff_t row) {
    const WindowTerms &rows = *band.rows, &columns = *band.columns;
    const ptrdiff_t column = row + band.diagonal;
    Reals lower[kVectors];
#pragma GCC unroll 16
    for (ptrdiff_t v = 0; v < kVectors; ++v) {
        lower[v] = rows.weight[row] + get(columns.weight + column + v * kWidth);
    }
    for (size_t c = 0; c < band.channels; ++c) {
        const ptrdiff_t i = c * rows.pitch + row, j = c * columns.pitch + column;
        const double rise = rows.rise[i], swing = rows.swing[i], scale = 2 * rows.scale[i];
        const double *rises = columns.rise + j, *swings = columns.swing + j,
                     *scales = columns.scale + j;
        double* sums = band.covariances + c * kBand;
#pragma GCC unroll 16
        for (ptrdiff_t v = 0, l = 0; v < kVectors; ++v, l += kWidth) {
            Reals sum = get(sums + l);
            if (kStep) {
                put(sums + l, sum = sum + rise * get(swings + l) + swing * get(rises + l));
            }
            lower[v] -= sum * get(scales + l) * scale;
        }
        if (!band.levels) {
            continue;
        }
        const double mean = band.levels[c].apart + rows.mean[i], error = band.levels[c].error;
#pragma GCC unroll 16
        for (ptrdiff_t v = 0; v < kVectors; ++v) {
            const Reals gap = mean - get(columns.mean + j + v * kWidth);
            const Reals least = greatest(Reals(Bits(gap) & INT64_MAX) - error, Reals{});
            lower[v] += least * least * band.level_weight;
        }
    }
    uint32_t passed = 0;
#pragma GCC unroll 16
    for (ptrdiff_t v = 0, l = 0; v < kVectors; ++v, l += kWidth) {
        passed |= signs((lower[v] < rows.limit[row]) | (lower[v] < get(columns.limit + column + l)))
                  << l;
    }
    if (!passed) {
        return false;
    }
#pragma GCC unroll 16
    for (ptrdiff_t v = 0; v < kVectors; ++v) {
        put(band.lower + v * kWidth, lower[v]);
    }
    return band.passed = passed, true;
}

ptrdiff_t descend(Band& band, ptrdiff_t row, ptrdiff_t end) {
    if (band.channels > 1 || band.levels) {
        while (row < end && !passes<true>(band, row)) {
            ++row;
        }
    } else {
        while ((row = next_above_floor(band, row, end)) < end && !passes<false>(band, row)) {
            ++row;
        }
    }
    return row;
}

}  // namespace

const JoinLoops LOOPS_NAME = {covariance, set_floors, descend};

}  // namespace coconut
