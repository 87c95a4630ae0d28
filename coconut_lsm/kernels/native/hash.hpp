// The XXH64 hash, with which a search verifies a page or a series without returning to Python.
// It gives the same values as the xxhash package.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>

namespace coconut {

// Reads a value from an address that need not be aligned.
template <class T>
inline T read_as(const void* data) {
    T value;
    std::memcpy(&value, data, sizeof value);
    return value;
}

inline uint64_t xxh64(const uint8_t* data, size_t size, uint64_t seed) {
    constexpr uint64_t p1 = 0x9E3779B185EBCA87, p2 = 0xC2B2AE3D27D4EB4F, p3 = 0x165667B19E3779F9,
                       p4 = 0x85EBCA77C2B2AE63, p5 = 0x27D4EB2F165667C5;
    const auto rotate_left = [](uint64_t x, int bits) { return x << bits | x >> (64 - bits); };
    const auto mix = [&](uint64_t sum, uint64_t word) {
        return rotate_left(sum + word * p2, 31) * p1;
    };

    size_t remaining = size;
    uint64_t hash = seed + p5;
    if (remaining >= 32) {
        uint64_t a = seed + p1 + p2;
        uint64_t b = seed + p2;
        uint64_t c = seed;
        uint64_t d = seed - p1;
        for (; remaining >= 32; data += 32, remaining -= 32) {
            a = mix(a, read_as<uint64_t>(data));
            b = mix(b, read_as<uint64_t>(data + 8));
            c = mix(c, read_as<uint64_t>(data + 16));
            d = mix(d, read_as<uint64_t>(data + 24));
        }
        hash = rotate_left(a, 1) + rotate_left(b, 7) + rotate_left(c, 12) + rotate_left(d, 18);
        const auto fold = [&](uint64_t lane) { hash = (hash ^ mix(0, lane)) * p1 + p4; };
        fold(a);
        fold(b);
        fold(c);
        fold(d);
    }
    hash += size;
    for (; remaining >= 8; data += 8, remaining -= 8) {
        hash = rotate_left(hash ^ mix(0, read_as<uint64_t>(data)), 27) * p1 + p4;
    }
    for (; remaining >= 4; data += 4, remaining -= 4) {
        hash = rotate_left(hash ^ read_as<uint32_t>(data) * p1, 23) * p2 + p3;
    }
    for (; remaining; ++data, --remaining) {
        hash = rotate_left(hash ^ *data * p5, 11) * p1;
    }
    hash = (hash ^ hash >> 33) * p2;
    hash = (hash ^ hash >> 29) * p3;
    return hash ^ hash >> 32;
}

}  // namespace coconut
