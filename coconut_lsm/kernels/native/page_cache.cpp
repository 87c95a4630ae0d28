#include "page_cache.hpp"

#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include <algorithm>

namespace coconut {

using namespace std::chrono_literals;

namespace {

// Below this size, the first few faults bring in everything, and sampling would cost more.
constexpr size_t kLeastSampledBytes = 2 << 20;
// A sample costs about two microseconds, so a stream of quick searches shares one.
constexpr auto kSampleInterval = 10ms;
constexpr size_t kHistory = 64;
constexpr size_t kFirstSamples = 8;
constexpr size_t kSamplesWhileMissing = 8;

// Linux cuts a request short at the device's read-ahead size, which is at least this by default.
constexpr size_t kRequestBytes = 128 << 10;
// A disk reads about this much in order in the time of one scattered read. Reads that skip no more
// than this, over a length of at least kLeastSequentialBytes, count as sequential.
constexpr size_t kMostSkippedBytes = 32 << 10;
constexpr size_t kLeastSequentialBytes = 128 << 10;
constexpr size_t kMostAheadBytes = 4 << 20;
constexpr size_t kReleaseBytes = 4 << 20;

const uintptr_t kSystemPage = sysconf(_SC_PAGESIZE);

uintptr_t page_start(uintptr_t address) { return address & ~(kSystemPage - 1); }

void advise(uintptr_t begin, uintptr_t end, int advice) {
    begin = page_start(begin);
    madvise(reinterpret_cast<void*>(begin), end - begin, advice);
}

void request_range(uintptr_t begin, uintptr_t end) {
    for (begin = page_start(begin); begin < end; begin += kRequestBytes) {
        advise(begin, std::min(end, begin + kRequestBytes), MADV_WILLNEED);
    }
}

bool is_cached(uintptr_t address) {
    void* page = reinterpret_cast<void*>(page_start(address));
#ifdef __linux__
    unsigned char state = 1;
#else
    char state = 1;
#endif
    if (mincore(page, 1, &state) == 0 && !(state & 1)) {
        return false;
    }
#ifdef __linux__
    // Linux reports every page as cached to a process that may not write the file. So request the
    // page as well, and see whether that starts a read.
    rusage before{};
    rusage after{};
    getrusage(RUSAGE_THREAD, &before);
    madvise(page, 1, MADV_WILLNEED);
    getrusage(RUSAGE_THREAD, &after);
    return after.ru_inblock == before.ru_inblock;
#else
    return true;
#endif
}

}  // namespace

void Residency::add(Span span) {
    if (span.size) {
        spans_.push_back(span);
        bytes_ += span.size;
    }
}

double Residency::missing_share(SteadyTime now) const {
    if (bytes_ < kLeastSampledBytes) {
        return 0;
    }
    uint64_t history = missing_.load(std::memory_order_relaxed);
    const auto age = now - sampled_at_.load(std::memory_order_relaxed);
    if (age >= kSampleInterval) {
        sampled_at_.store(now, std::memory_order_relaxed);
        if (history) {
            history = sample(history, kSamplesWhileMissing);
        } else if (sample(0, age > 100 * kSampleInterval ? kFirstSamples : 1)) {
            history = sample(0, kHistory - 1) << 1 | 1;  // Something was evicted. Measure how much.
        }
        missing_.store(history, std::memory_order_relaxed);
    }
    return history ? double(__builtin_popcountll(history)) / kHistory : 0;
}

// Shifts `count` new samples into the history. Steps of the golden ratio spread them evenly.
uint64_t Residency::sample(uint64_t history, size_t count) const {
    const uint64_t first = samples_taken_.fetch_add(count, std::memory_order_relaxed) + 1;
    for (uint64_t number = first; number < first + count; ++number) {
        const uint64_t fraction = number * 0x9E3779B97F4A7C15;
        size_t offset = size_t((__uint128_t(fraction) * bytes_) >> 64);
        auto span = spans_.begin();
        for (; offset >= span->size; ++span) {
            offset -= span->size;
        }
        history = history << 1 | !is_cached(uintptr_t(span->data) + offset);
    }
    return history;
}

void ReadAhead::request(const uint8_t* at, size_t bytes, Span file) {
    const uintptr_t begin = uintptr_t(at);
    const uintptr_t end = begin + bytes;
    // The queries of a batch each ask for the same block, so a read may also step back a little.
    const bool continues = begin >= start_ && begin + kMostSkippedBytes >= read_to_ &&
                           begin <= read_to_ + kMostSkippedBytes;
    if (!continues) {
        start_ = read_to_ = requested_ = released_ = page_start(begin);
    }
    read_to_ = std::max(read_to_, end);
    const size_t length = read_to_ - start_;
    const size_t ahead = length < kLeastSequentialBytes ? 0 : std::min(length, kMostAheadBytes);
    if (requested_ < read_to_ + ahead / 2) {
        const uintptr_t from = ahead ? requested_ : std::max(requested_, begin);
        const uintptr_t to = std::min(read_to_ + ahead, uintptr_t(file.data) + file.size);
        request_range(from, to);
        requested_ = page_start(to + kSystemPage - 1);
    }
#ifdef MADV_COLD
    // A long scan must not push the resident tier out, so its pages become the first to go.
    if (read_to_ - released_ >= 2 * kReleaseBytes) {
        advise(released_, released_ + kReleaseBytes, MADV_COLD);
        released_ += kReleaseBytes;
    }
#endif
}

void request_pages(const void* at, size_t bytes) {
    request_range(uintptr_t(at), uintptr_t(at) + bytes);
}

void load_in_order(Span span) {
    for (size_t offset = 0; offset < span.size; offset += kSystemPage) {
        static_cast<void>(*static_cast<const volatile uint8_t*>(span.data + offset));
    }
}

void prefer_huge_pages([[maybe_unused]] Span span) {
#ifdef MADV_HUGEPAGE
    advise(uintptr_t(span.data), uintptr_t(span.data) + span.size, MADV_HUGEPAGE);
#endif
}

}  // namespace coconut
