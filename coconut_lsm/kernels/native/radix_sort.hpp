// A radix sort of 64-bit entries, each of which holds a key of 24 bits above a payload.
#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>
#include <numeric>
#include <vector>

namespace coconut {

constexpr int kPayloadBits = 40;
constexpr uint64_t kPayloadMask = (uint64_t(1) << kPayloadBits) - 1;

// Sorts the entries by their keys. Entries with equal keys keep their order.
inline void sort_by_key(uint64_t* entries, size_t count) {
    constexpr int kDigitBits = (64 - kPayloadBits) / 2;
    constexpr size_t kDigits = size_t(1) << kDigitBits;
    const auto low_digit = [](uint64_t entry) { return entry >> kPayloadBits & (kDigits - 1); };
    const auto high_digit = [](uint64_t entry) { return entry >> (kPayloadBits + kDigitBits); };
    std::vector<size_t> next_low(kDigits);
    std::vector<size_t> next_high(kDigits);
    for (size_t i = 0; i < count; ++i) {
        ++next_low[low_digit(entries[i])];
        ++next_high[high_digit(entries[i])];
    }
    std::exclusive_scan(next_low.begin(), next_low.end(), next_low.begin(), size_t(0));
    std::exclusive_scan(next_high.begin(), next_high.end(), next_high.begin(), size_t(0));
    const std::unique_ptr<uint64_t[]> scratch(new uint64_t[count]);
    for (size_t i = 0; i < count; ++i) {
        scratch[next_low[low_digit(entries[i])]++] = entries[i];
    }
    for (size_t i = 0; i < count; ++i) {
        entries[next_high[high_digit(scratch[i])]++] = scratch[i];
    }
}

}  // namespace coconut
