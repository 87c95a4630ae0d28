// Small sets, held as bit masks: the rows of a block, the blocks of a group, and queries.
//
// The search visits the members of a mask with this loop, which clears the lowest bit each time:
//
//     for (; mask; mask &= mask - 1) { ... lowest_bit(mask) ... }
#pragma once

#include <cstddef>
#include <cstdint>

namespace coconut {

constexpr uint64_t kAllBits = ~uint64_t(0);

// Returns the position of the lowest set bit. The mask must not be zero.
inline int lowest_bit(uint64_t mask) { return __builtin_ctzll(mask); }

// Counts the set bits. Baseline x86-64 has no instruction for this.
inline size_t count_bits(uint64_t mask) {
    if (!mask || !~mask) {
        return mask ? 64 : 0;
    }
    mask -= mask >> 1 & 0x5555555555555555;
    mask = (mask & 0x3333333333333333) + (mask >> 2 & 0x3333333333333333);
    return ((mask + (mask >> 4)) & 0x0F0F0F0F0F0F0F0F) * 0x0101010101010101 >> 56;
}

// Returns a mask of the bits [begin, end). `begin` must be below 64, but `end` may be above it.
inline uint64_t bits_between(size_t begin, size_t end) {
    const uint64_t below_end = end < 64 ? (uint64_t(1) << end) - 1 : kAllBits;
    return below_end & (kAllBits << begin);
}

// Returns those bits of the mask for which test(position) is true.
template <class Test>
uint64_t filter_bits(uint64_t mask, Test test) {
    uint64_t kept = 0;
    for (; mask; mask &= mask - 1) {
        const int bit = lowest_bit(mask);
        kept |= uint64_t(test(bit)) << bit;
    }
    return kept;
}

// Some of the queries of a batch, identified by their positions in it.
struct QuerySet {
    static constexpr size_t kCapacity = 128;
    uint64_t bits[kCapacity / 64];

    static QuerySet only(size_t q) {
        QuerySet set{};
        set.add(q);
        return set;
    }

    void add(size_t q) { bits[q / 64] |= uint64_t(1) << q % 64; }
    bool contains(size_t q) const { return bits[q / 64] >> q % 64 & 1; }
    bool empty() const { return !(bits[0] | bits[1]); }
    size_t size() const { return count_bits(bits[0]) + count_bits(bits[1]); }

    template <class Visit>
    __attribute__((always_inline)) void for_each(Visit visit) const {
        for (size_t word = 0; word < kCapacity / 64; ++word) {
            for (uint64_t mask = bits[word]; mask; mask &= mask - 1) {
                visit(word * 64 + lowest_bit(mask));
            }
        }
    }
};

}  // namespace coconut
