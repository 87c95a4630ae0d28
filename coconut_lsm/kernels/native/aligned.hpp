// Arrays that start at a cache line, so that no vector load or store is split between two lines.
#pragma once

#include <cstdint>
#include <vector>

#include "prefetch.hpp"

namespace coconut {

// A fixed number of items, which start as zeros.
template <class T>
class AlignedArray {
public:
    explicit AlignedArray(size_t count) : storage_(count + kCacheLine / sizeof(T)) {}

    T* data() { return storage_.data() + skipped(); }
    const T* data() const { return storage_.data() + skipped(); }

private:
    size_t skipped() const { return -uintptr_t(storage_.data()) % kCacheLine / sizeof(T); }

    std::vector<T> storage_;
};

}  // namespace coconut
