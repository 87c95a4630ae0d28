// Working with the page cache when an index is larger than memory.
//
// A search reads mapped files. If a page is not cached, reading it is a fault that blocks the
// thread and also reads its neighbours, which is the slowest way to use a disk. `Residency` tells
// a search which files are not cached, and `ReadAhead` requests their pages before they are needed.
// Both only affect speed. They use madvise and mincore, which containers allow.
#pragma once

#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <vector>

#include "pages.hpp"

namespace coconut {

using SteadyTime = std::chrono::steady_clock::time_point;

// A running estimate of how much of some mapped spans is missing from the page cache. It looks at
// a few random pages per search, so it notices evictions. Any thread may use it.
class Residency {
public:
    void add(Span span);
    const std::vector<Span>& spans() const { return spans_; }

    // Takes more samples if the last ones are old, and returns the share of the pages that are
    // missing. Spans that are small in total always count as cached.
    double missing_share(SteadyTime now) const;
    // Discards the samples, so that the next estimate starts afresh.
    void forget() const {
        missing_ = 0;
        sampled_at_ = SteadyTime{};
    }

private:
    uint64_t sample(uint64_t history, size_t count) const;

    std::vector<Span> spans_;
    size_t bytes_ = 0;
    mutable std::atomic<uint64_t> missing_{0};  // one bit for each of the last 64 samples
    mutable std::atomic<uint64_t> samples_taken_{0};
    mutable std::atomic<SteadyTime> sampled_at_{SteadyTime{}};
};

// Requests the pages that one thread is about to read from one column, without waiting for them.
// Scattered reads get only their own pages. Reads that advance through the column are recognised,
// and get a growing window ahead of them, so that the disk works at its sequential speed.
class ReadAhead {
public:
    // `file` is the mapped file that holds the bytes. Nothing beyond it is requested.
    void request(const uint8_t* at, size_t bytes, Span file);

private:
    uintptr_t start_ = 0;      // where the present sequence of reads began
    uintptr_t read_to_ = 0;    // the end of its latest read
    uintptr_t requested_ = 0;  // the end of what has been requested for it
    uintptr_t released_ = 0;   // the end of what has been marked for early eviction
};

// Starts reading these mapped bytes, and no others.
void request_pages(const void* at, size_t bytes);

// Reads mapped bytes into the page cache in order, and waits for them.
void load_in_order(Span span);

// Asks for huge pages. They are read faster, and need fewer address translations. The system also
// tracks the use of each one as a whole, so sparse reads are enough to keep them cached.
void prefer_huge_pages(Span span);

// Asks for huge pages for a new buffer of several megabytes, which saves most of its page faults.
inline void prefer_huge_pages_if_large(const void* data, size_t bytes) {
    if (bytes >= 4 << 20) {
        prefer_huge_pages({static_cast<const uint8_t*>(data), bytes});
    }
}

}  // namespace coconut
