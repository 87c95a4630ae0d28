// Hits are large, and comparing them mispredicts branches. So each gets an entry of 64 bits, which
// holds its rounded distance above its position. A radix sort orders the entries, and only hits
// with equal rounded distances are compared.
#include "hit_sort.hpp"

#include <algorithm>
#include <memory>

#include "radix_sort.hpp"

namespace coconut {

std::vector<Hit> nearest_hits(const Hit* hits, size_t count, size_t k, double limit) {
    constexpr double kGreatestKey = UINT64_MAX >> kPayloadBits;
    double greatest = 0;
    for (size_t i = 0; i < count; ++i) {
        greatest = std::max(greatest, hits[i].distance);
    }
    const double keys_per_distance = kGreatestKey / std::clamp(greatest, 1e-290, 1e290);
    const std::unique_ptr<uint64_t[]> memory(new uint64_t[count]);
    uint64_t* const entries = memory.get();
    size_t kept = 0;
    for (size_t i = 0; i < count; ++i) {
        if (hits[i].distance <= limit) {
            const auto key = int64_t(std::min(kGreatestKey, hits[i].distance * keys_per_distance));
            entries[kept++] = uint64_t(key) << kPayloadBits | i;
        }
    }
    sort_by_key(entries, kept);

    constexpr size_t kPrefetchDistance = 32;
    const auto hit_of = [&](uint64_t entry) -> const Hit& { return hits[entry & kPayloadMask]; };
    const size_t wanted = std::min(k, kept);
    std::vector<Hit> nearest;
    nearest.reserve(wanted);
    for (size_t i = 0, sorted_end = 0; i < wanted; ++i) {
        if (i == sorted_end) {
            do {
                ++sorted_end;
            } while (sorted_end < kept && (entries[sorted_end] ^ entries[i]) <= kPayloadMask);
            if (sorted_end > i + 1) {
                std::sort(entries + i, entries + sorted_end,
                          [&](uint64_t a, uint64_t b) { return hit_of(a) < hit_of(b); });
            }
        }
        __builtin_prefetch(&hit_of(entries[std::min(i + kPrefetchDistance, kept - 1)]));
        nearest.push_back(hit_of(entries[i]));
    }
    return nearest;
}

}  // namespace coconut
