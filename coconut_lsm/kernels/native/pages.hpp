// A mapped file whose pages are checked as they are first read.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <vector>

namespace coconut {

constexpr size_t kPage = 4096;

struct Span {
    const uint8_t* data = nullptr;
    size_t size = 0;
};

// Thrown when stored bytes fail their check. `store` is -1 for the run's own file.
struct Damage {
    const struct Pages* pages;
    int64_t store;
};

struct Pages {
    // Every read of a column passes here first.
    template <class T>
    const T* checked(const T* at, size_t count = 1) const {
        if (!seen) {
            return at;
        }
        const size_t offset = reinterpret_cast<const uint8_t*>(at) - file.data;
        for (size_t page = offset / kPage; page * kPage < offset + count * sizeof(T); ++page) {
            if (!__atomic_load_n(seen + page, __ATOMIC_RELAXED)) {
                check_page(page);
            }
        }
        return at;
    }
    void check_page(size_t page) const;

    // A fault on a cold page reads megabytes around it, and waits. These ask for just the bytes
    // that a scattered read will need, if they may be cold, and do not wait for them.
    void announce(const uint8_t* at, size_t bytes) const {
        if (!seen) {
            return;
        }
        const size_t offset = at - file.data, last = (offset + bytes - 1) / kPage;
        if (!__atomic_load_n(seen + last, __ATOMIC_RELAXED)) {
            ask(offset / kPage, last + 1);
        }
    }
    void announce_series(const uint8_t* at, size_t bytes) const;
    void ask(size_t page, size_t end) const;
    void read_ahead(size_t page) const;

    Span file;  // all of these are unset for a run in memory
    const uint64_t* sums = nullptr;
    uint8_t* seen = nullptr;  // also unset if every page has been checked
    uint64_t salt = 0;
    mutable std::vector<uint64_t> asked;  // a bit a page
    mutable std::atomic<size_t> announced{0};
};

}  // namespace coconut
