// XXH64, so that a search can check a page or a series without returning to Python.
// The xxhash package is its reference.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>

namespace coconut {

template <class T>
inline T read_as(const void* at) {
    T value;
    std::memcpy(&value, at, sizeof value);
    return value;
}

inline uint64_t xxh64(const uint8_t* at, size_t size, uint64_t seed) {
    constexpr uint64_t p1 = 0x9E3779B185EBCA87, p2 = 0xC2B2AE3D27D4EB4F, p3 = 0x165667B19E3779F9,
                       p4 = 0x85EBCA77C2B2AE63, p5 = 0x27D4EB2F165667C5;
    const auto turn = [](uint64_t x, int bits) { return x << bits | x >> (64 - bits); };
    const auto mix = [&](uint64_t sum, uint64_t word) { return turn(sum + word * p2, 31) * p1; };

    size_t left = size;
    uint64_t hash = seed + p5;
    if (left >= 32) {
        uint64_t a = seed + p1 + p2, b = seed + p2, c = seed, d = seed - p1;
        for (; left >= 32; at += 32, left -= 32) {
            a = mix(a, read_as<uint64_t>(at));
            b = mix(b, read_as<uint64_t>(at + 8));
            c = mix(c, read_as<uint64_t>(at + 16));
            d = mix(d, read_as<uint64_t>(at + 24));
        }
        hash = turn(a, 1) + turn(b, 7) + turn(c, 12) + turn(d, 18);
        const auto fold = [&](uint64_t lane) { hash = (hash ^ mix(0, lane)) * p1 + p4; };
        fold(a), fold(b), fold(c), fold(d);
    }
    hash += size;
    for (; left >= 8; at += 8, left -= 8) {
        hash = turn(hash ^ mix(0, read_as<uint64_t>(at)), 27) * p1 + p4;
    }
    for (; left >= 4; at += 4, left -= 4) {
        hash = turn(hash ^ read_as<uint32_t>(at) * p1, 23) * p2 + p3;
    }
    for (; left; ++at, --left) {
        hash = turn(hash ^ *at * p5, 11) * p1;
    }
    hash = (hash ^ hash >> 33) * p2;
    hash = (hash ^ hash >> 29) * p3;
    return hash ^ hash >> 32;
}

}  // namespace coconut
