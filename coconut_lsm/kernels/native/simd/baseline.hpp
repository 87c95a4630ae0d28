// The operations of operations.hpp for any CPU, with no intrinsics.
//
// Most work on the compiler's own vectors of 16 bytes. Those vectors cannot express saturation, the
// high half of a product or a dot product, so the 16-bit types have a single lane. The loops over
// them are then plain loops, which the compiler vectorises with the right instructions.
#pragma once

#include "portable.hpp"

namespace coconut {
namespace {
namespace baseline {

namespace narrow = baseline;

using F64s = Vector<double, 2>;
using F32s = Vector<float, 4>;
using I64s = Vector<int64_t, 2>;
using I32s = Vector<int32_t, 4>;
using U8s = Vector<uint8_t, 16>;

// Floats

ALWAYS_INLINE F64s load_widened(const float* from) { return F64s{from[0], from[1]}; }

ALWAYS_INLINE void store_narrowed(float* to, F64s values) {
    store(to, __builtin_convertvector(values, Vector<float, 2>));
}

// Masks and registers

ALWAYS_INLINE unsigned quad_mask_bits(I32x4 mask) {
    const I32x4 bits = mask & I32x4{1, 2, 4, 8};
    return bits[0] | bits[1] | bits[2] | bits[3];
}

ALWAYS_INLINE unsigned mask_bits(I64s mask) { return (mask[0] < 0) | (mask[1] < 0) << 1; }

template <class Mask>
ALWAYS_INLINE bool any_true(Mask mask) {
    const I64s halves = I64s(mask);
    return (halves[0] | halves[1]) != 0;
}

template <class V>
ALWAYS_INLINE V pin_to_register(V value) {
    return value;
}

// Packs 64 bytes, each 0 or 1, into a bit each.
ALWAYS_INLINE uint64_t pack_flags(const uint8_t* flags) {
    constexpr uint64_t kGather = 0x0102040810204080;  // moves each byte's low bit to the top byte
    uint64_t mask = 0;
    for (size_t i = 0; i < kMaskBits; i += 8) {
        mask |= (load<uint64_t>(flags + i) * kGather >> 56) << i;
    }
    return mask;
}

// Codes in 8.8 fixed point

using U16s = uint16_t;

ALWAYS_INLINE U16s load_fixed_point(const uint8_t* codes, size_t part) { return codes[part] << 8; }

ALWAYS_INLINE void restore_order(U16s*) {}

ALWAYS_INLINE U16s broadcast_doubled(const uint32_t* doubled) { return U16s(*doubled); }

ALWAYS_INLINE U16s saturating_add(U16s a, U16s b) {
    const U16s room = ~a;
    return a + minimum(b, room);
}

ALWAYS_INLINE U16s saturating_subtract(U16s a, U16s b) { return a > b ? a - b : 0; }

ALWAYS_INLINE U16s square_high(U16s a) { return uint32_t(a) * a >> 16; }

ALWAYS_INLINE U16s signed_square_high(U16s a) { return int16_t(a) * int16_t(a) >> 16; }

inline uint64_t mask_at_most(const uint16_t* values, uint16_t limit) {
    uint8_t flags[kMaskBits];
    for (size_t i = 0; i < kMaskBits; ++i) {
        flags[i] = values[i] <= limit;
    }
    return pack_flags(flags);
}

// Products of int16

using I16s = int16_t;
using I16Sums = uint32_t;

ALWAYS_INLINE I16Sums multiply_groups(I16s a, I16s b) { return a * b; }

ALWAYS_INLINE I16s broadcast_group(const int16_t* values) { return *values; }

ALWAYS_INLINE I16s load_code_groups(const uint8_t* codes, size_t, size_t) { return *codes - 128; }

ALWAYS_INLINE uint64_t mask_at_most(const I16Sums* sums, int32_t limit) {
    uint8_t flags[kMaskBits];
    for (size_t i = 0; i < kMaskBits; ++i) {
        flags[i] = int32_t(sums[i]) <= limit;
    }
    return pack_flags(flags);
}

ALWAYS_INLINE I32x4 sum_lanes_of_four(const I16Sums* vectors) { return load<I32x4>(vectors); }

// Products of nibbles and int8

using I16x8 = Vector<int16_t, 8>;
using U16x8 = Vector<uint16_t, 8>;
using U32x4 = Vector<uint32_t, 4>;
// The sums are unsigned so that they can wrap around in unused lanes, whose bytes are arbitrary.
using NibbleSums = U16x8;

// Each 16-bit lane holds two bytes, which are multiplied separately.
ALWAYS_INLINE NibbleSums add_nibble_products(NibbleSums sums, U8s nibbles, U8s factors) {
    const U16x8 low_factors = U16x8(I16x8(U16x8(factors) << 8) >> 8);
    const U16x8 high_factors = U16x8(I16x8(factors) >> 8);
    return sums + (U16x8(nibbles) & 0xFF) * low_factors + (U16x8(nibbles) >> 8) * high_factors;
}

ALWAYS_INLINE I32s widen_sums(NibbleSums sums) {
    const I32s low_sums = I32s(U32x4(sums) << 16) >> 16;
    const I32s high_sums = I32s(sums) >> 16;
    return low_sums + high_sums;
}

ALWAYS_INLINE U8s high_nibbles(U8s bytes) { return U8s(U16x8(bytes) >> 4) & 15; }

ALWAYS_INLINE U8s load_bytes(const void* from, size_t) { return load<U8s>(from); }

ALWAYS_INLINE void load_columns(const uint8_t* const* rows, size_t offset, U8s* columns) {
    I32x4 words[4];
    for (size_t i = 0; i < 4; ++i) {
        words[i] = load<I32x4>(rows[i] + offset);
    }
    transpose_4x4(words);
    for (size_t i = 0; i < 4; ++i) {
        columns[i] = U8s(words[i]);
    }
}

ALWAYS_INLINE int32_t sum_lanes(I32s vector) {
    return vector[0] + vector[1] + vector[2] + vector[3];
}

ALWAYS_INLINE I32x4 sum_lanes_of_four(const I32s* vectors) {
    I32x4 lanes[4] = {vectors[0], vectors[1], vectors[2], vectors[3]};
    transpose_4x4(lanes);
    return lanes[0] + lanes[1] + lanes[2] + lanes[3];
}

// Table lookups

constexpr bool kFastLookup = false;

ALWAYS_INLINE U8s load_table(const uint8_t* entries) { return load<U8s>(entries); }

ALWAYS_INLINE U8s lookup(U8s table, U8s indexes) {
    U8s entries{};
    for (size_t i = 0; i < sizeof entries; ++i) {
        entries[i] = table[indexes[i]];
    }
    return entries;
}

ALWAYS_INLINE U8s saturating_add(U8s a, U8s b) {
    const U8s room = ~a;
    return a + minimum(b, room);
}

ALWAYS_INLINE uint64_t mask_at_most(const U8s* vectors, U8s limit) {
    uint8_t flags[kMaskBits];
    for (size_t v = 0; v < kMaskBits / sizeof(U8s); ++v) {
        store(flags + v * sizeof(U8s), U8s(vectors[v] <= limit) & 1);
    }
    return pack_flags(flags);
}

}  // namespace baseline
}  // namespace
}  // namespace coconut
