// Hiding the latency of memory: prefetch an item's bytes, and work on it a few items later.
#pragma once

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>

namespace coconut {

constexpr size_t kCacheLine = 64;

// Asks the CPU to load the bytes into its cache. Of a long range, it asks only for the first 1 KB.
inline void prefetch(const uint8_t* data, size_t bytes) {
    bytes = std::min<size_t>(bytes, 1024);
    for (size_t offset = 0; offset < bytes; offset += kCacheLine) {
        __builtin_prefetch(data + offset);
    }
    __builtin_prefetch(data + bytes - 1);
}

// Holds each item back until N later items have been pushed, which gives its prefetch time to
// complete. `process` must not push to the queue that calls it.
template <class T, size_t N>
class DelayQueue {
public:
    bool empty() const { return end_ == begin_; }
    bool full() const { return end_ - begin_ == N; }

    // Adds an item. If the queue is full, this first removes the oldest item and processes it.
    template <class Process>
    void push(const T& item, Process process) {
        if (full()) {
            process(items_[begin_++ % N]);
        }
        items_[end_++ % N] = item;
    }

    // Removes and processes every item, oldest first.
    template <class Process>
    void drain(Process process) {
        while (begin_ < end_) {
            process(items_[begin_++ % N]);
        }
    }

private:
    std::array<T, N> items_;
    size_t begin_ = 0;
    size_t end_ = 0;
};

}  // namespace coconut
