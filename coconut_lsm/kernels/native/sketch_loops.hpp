// The loops that test sketches against a query. `Loops` documents the entry points.
#pragma once

#include "loops.hpp"
#include "simd/operations.hpp"

namespace coconut {
namespace {

// Rows of 128 and 256 points are common. Some loops have a copy for their planes' sizes, which the
// compiler unrolls.
constexpr size_t kPlaneOf128 = 64;
constexpr size_t kPlaneOf256 = 128;

// Writes partial sums of the dot product of each plane with the query's steps. The lanes of
// totals[n] add up to the product for planes[n]. The planes share each load of the query.
template <size_t kPlanes>
ALWAYS_INLINE void multiply_planes(const uint8_t* const* planes, size_t plane, const int8_t* steps,
                                   I32s (&totals)[kPlanes]) {
    // Each vector of a plane adds two products: those of its low and its high nibbles.
    constexpr size_t kBatchBytes = kMostNibbleProducts / 2 * kU8Lanes;
    NibbleSums sums[kPlanes];
    const auto add_vector = [&](size_t offset, size_t available) {
        const U8s low_steps = simd::load_bytes(steps + offset, available);
        const U8s high_steps = simd::load_bytes(steps + plane + offset, available);
        for (size_t n = 0; n < kPlanes; ++n) {
            const U8s bytes = simd::load_bytes(planes[n] + offset, available);
            sums[n] = simd::add_nibble_products(sums[n], bytes & 15, low_steps);
            sums[n] = simd::add_nibble_products(sums[n], simd::high_nibbles(bytes), high_steps);
        }
    };
    for (size_t n = 0; n < kPlanes; ++n) {
        totals[n] = I32s{};
    }
    for (size_t offset = 0; offset < plane;) {
        for (size_t n = 0; n < kPlanes; ++n) {
            sums[n] = NibbleSums{};
        }
        const size_t end = minimum(offset + kBatchBytes, plane);
        for (; offset + kU8Lanes <= end; offset += kU8Lanes) {
            add_vector(offset, kU8Lanes);
        }
        if (kU8Lanes > kPlaneMultiple && offset < end) {
            add_vector(offset, kPlaneMultiple);
            offset = end;
        }
        for (size_t n = 0; n < kPlanes; ++n) {
            totals[n] += simd::widen_sums(sums[n]);
        }
    }
}

ALWAYS_INLINE int32_t multiply_plane(const uint8_t* nibbles, size_t plane, const int8_t* steps) {
    I32s totals[1];
    multiply_planes(&nibbles, plane, steps, totals);
    return simd::sum_lanes(totals[0]);
}

ALWAYS_INLINE int64_t multiply_sketch(const uint8_t* high, const uint8_t* low, size_t plane,
                                      const int8_t* steps) {
    const uint8_t* planes[] = {high, low};
    I32s totals[2];
    multiply_planes(planes, plane, steps, totals);
    return 16 * int64_t(simd::sum_lanes(totals[0])) + simd::sum_lanes(totals[1]);
}

int32_t plane_dot(const uint8_t* nibbles, size_t plane, const int8_t* steps) {
    if (plane == kPlaneOf256) {
        return multiply_plane(nibbles, kPlaneOf256, steps);
    }
    return multiply_plane(nibbles, plane, steps);
}

int64_t sketch_dot(const uint8_t* high, const uint8_t* low, size_t plane, const int8_t* steps) {
    if (plane == kPlaneOf256) {
        return multiply_sketch(high, low, kPlaneOf256, steps);
    }
    return multiply_sketch(high, low, plane, steps);
}

// Returns a bit for each of four rows, which is set if the cone does not exclude the row. Each of
// `planes` points just past a row's header.
ALWAYS_INLINE unsigned test_four_coarse_rows(const uint8_t* const* planes, size_t plane,
                                             const Cone& cone) {
    I32s totals[4];
    multiply_planes(planes, plane, cone.steps, totals);
    const F32x4 dots = __builtin_convertvector(simd::sum_lanes_of_four(totals), F32x4);
    F32x4 fields[4];
    for (size_t n = 0; n < 4; ++n) {
        fields[n] = load<F32x4>(planes[n] - sizeof(CoarseHeader));
    }
    transpose_4x4(fields);
    const I32x4 excluded = cone.excludes(fields[0], fields[1], fields[2], fields[3], dots);
    return simd::quad_mask_bits(excluded) ^ 0b1111;
}

// Prefetches the start of the first row of `ahead`, and removes that row from it.
ALWAYS_INLINE void prefetch_next_row(SketchRows& ahead, size_t stride) {
    constexpr size_t kCacheLine = 64;
    constexpr size_t kMostBytes = 512;
    const uint8_t* row = ahead.block + __builtin_ctzll(ahead.rows) * stride;
#pragma GCC unroll 8
    for (size_t offset = 0; offset < kMostBytes; offset += kCacheLine) {
        if (offset >= stride) {
            break;
        }
        __builtin_prefetch(row + offset);
    }
    ahead.rows &= ahead.rows - 1;
}

ALWAYS_INLINE uint64_t test_coarse_rows(SketchRows coarse, SketchRows ahead, size_t plane,
                                        const Cone cone) {
    const size_t stride = sizeof(CoarseHeader) + plane;
    uint64_t kept = 0;
    while (coarse.rows) {
        const uint8_t* planes[4];
        unsigned rows[4];
        unsigned row = 0;
#pragma GCC unroll 4
        for (size_t n = 0; n < 4; ++n) {
            // If fewer than four rows are left, the last one is repeated.
            if (coarse.rows) {
                row = __builtin_ctzll(coarse.rows);
            }
            rows[n] = row;
            planes[n] = coarse.block + row * stride + sizeof(CoarseHeader);
            if (ahead.rows) {
                prefetch_next_row(ahead, stride);
            }
            coarse.rows &= coarse.rows - 1;
        }
        const unsigned passed = test_four_coarse_rows(planes, plane, cone);
        if (passed) {
            for (size_t n = 0; n < 4; ++n) {
                kept |= uint64_t(passed >> n & 1) << rows[n];
            }
        }
    }
    while (ahead.rows) {
        prefetch_next_row(ahead, stride);
    }
    return kept;
}

uint64_t coarse_in_cone(SketchRows coarse, SketchRows ahead, size_t plane, const Cone& cone) {
    if (plane == kPlaneOf128) {
        return test_coarse_rows(coarse, ahead, kPlaneOf128, cone);
    }
    if (plane == kPlaneOf256) {
        return test_coarse_rows(coarse, ahead, kPlaneOf256, cone);
    }
    return test_coarse_rows(coarse, ahead, plane, cone);
}

ALWAYS_INLINE uint64_t test_fine_rows(SketchRows coarse, const uint8_t* fine, size_t plane,
                                      const Probe probe, float reach) {
    uint64_t kept = 0;
    for (; coarse.rows; coarse.rows &= coarse.rows - 1) {
        const size_t row = __builtin_ctzll(coarse.rows);
        const size_t offset = row * (sizeof(FineHeader) + plane);
        const auto header = load<FineHeader>(fine + offset);
        const int64_t dot = multiply_sketch(coarse.block + offset + sizeof header,
                                            fine + offset + sizeof header, plane, probe.steps);
        const float limit = (reach + probe.error + header.error) * 1.00001f;
        const bool too_far = probe.estimate(header, float(dot)) - probe.slack > limit * limit;
        kept |= uint64_t(!too_far) << row;
    }
    return kept;
}

uint64_t fine_within_reach(SketchRows coarse, const uint8_t* fine, size_t plane, const Probe& probe,
                           float reach) {
    if (plane == kPlaneOf256) {
        return test_fine_rows(coarse, fine, kPlaneOf256, probe, reach);
    }
    return test_fine_rows(coarse, fine, plane, probe, reach);
}

// In a transposed block, a quad is four neighbouring points of one row, which fill 32 bits.
constexpr size_t kQuadBytes = 4;

// Each step moves four 32-bit words of each of kI32Lanes rows. The first step moves the headers.
void transpose_coarse(const uint8_t* block, size_t rows, size_t plane, uint8_t* transposed) {
    static_assert(sizeof(CoarseHeader) == 4 * kQuadBytes);
    const size_t stride = sizeof(CoarseHeader) + plane;
    for (size_t first = 0; first < rows; first += kI32Lanes) {
        // The lanes past the last row repeat the first row of this vector.
        const uint8_t* starts[kI32Lanes];
        for (size_t i = 0; i < kI32Lanes; ++i) {
            starts[i] = block + (first + i < rows ? first + i : first) * stride;
        }
        for (size_t offset = 0; offset < stride; offset += 4 * kQuadBytes) {
            U8s columns[4];
            simd::load_columns(starts, offset, columns);
            for (size_t i = 0; i < 4; ++i) {
                uint8_t* out = transposed + (offset + i * kQuadBytes) * kBlock + first * kQuadBytes;
                if (offset == 0) {
                    store(out, columns[i]);
                } else {
                    store(out, columns[i] & 15);
                    store(out + plane * kBlock, simd::high_nibbles(columns[i]));
                }
            }
        }
    }
}

// Writes the dot product of each of a transposed block's 64 rows with the query's steps.
inline void multiply_transposed(const uint8_t* points, size_t plane, const int8_t* steps,
                                int32_t* dots) {
    constexpr size_t kVectors = 4;
    const size_t quads = 2 * plane / kQuadBytes;
    for (size_t first_row = 0; first_row < kBlock; first_row += kVectors * kI32Lanes) {
        I32s totals[kVectors] = {};
        for (size_t start = 0; start < quads; start += kMostNibbleProducts) {
            NibbleSums sums[kVectors] = {};
#pragma GCC unroll 8
            for (size_t quad = start; quad < start + kMostNibbleProducts; ++quad) {
                const U8s factors = U8s(broadcast<I32s>(load<int32_t>(steps + quad * kQuadBytes)));
                const uint8_t* nibbles = points + (quad * kBlock + first_row) * kQuadBytes;
                for (size_t v = 0; v < kVectors; ++v) {
                    sums[v] = simd::pin_to_register(
                        simd::add_nibble_products(sums[v], load_item<U8s>(nibbles, v), factors));
                }
            }
            for (size_t v = 0; v < kVectors; ++v) {
                totals[v] += simd::widen_sums(sums[v]);
            }
        }
        std::memcpy(dots + first_row, totals, sizeof totals);
    }
}

uint64_t transposed_coarse_in_cone(const uint8_t* transposed, size_t plane,
                                   const Cone& shared_cone) {
    const Cone cone = shared_cone;  // A local copy can stay in registers.
    int32_t dots[kBlock];
    multiply_transposed(transposed + kBlock * sizeof(CoarseHeader), plane, cone.steps, dots);
    uint16_t excluded[kBlock];
    for (size_t row = 0; row < kBlock; ++row) {
        const auto field = [&](size_t n) { return load_item<float>(transposed, n * kBlock + row); };
        excluded[row] = cone.excludes(field(0), field(1), field(2), field(3), float(dots[row]));
    }
    return simd::mask_at_most(excluded, 0);
}

}  // namespace
}  // namespace coconut
