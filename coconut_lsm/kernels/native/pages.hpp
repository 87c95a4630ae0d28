// The pages of a mapped run file. Each page is verified against its checksum when it is first read.
//
// A page that has not been verified has not been read through this map, so it may still be on the
// disk. Verifying therefore requests the page first, and more if the reads look sequential. A plain
// page fault would load a fixed, large area around it.
#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

namespace coconut {

constexpr size_t kPage = 4096;

// Bytes that something else owns.
struct Span {
    const uint8_t* data = nullptr;
    size_t size = 0;
};

// Thrown when stored bytes fail their checksum, or cannot be valid.
struct Damage {
    static constexpr int64_t kRunFile = -1;

    const struct Pages* pages;  // Identifies the run.
    // A store is a file outside the run, such as a log, that holds the values of its rows. This is
    // the position of the damaged one among the run's stores, or kRunFile.
    int64_t store = kRunFile;
};

// Many threads may use one Pages at once. At worst, two of them verify the same page.
struct Pages {
    // Verifies the pages that hold `count` items, and returns `items`. Throws Damage if one fails.
    // Every read of a column must go through this method.
    template <class T>
    const T* checked(const T* items, size_t count = 1) const {
        if (!verified) {
            return items;
        }
        const size_t offset = reinterpret_cast<const uint8_t*>(items) - file.data;
        for (size_t page = offset / kPage; page * kPage < offset + count * sizeof(T); ++page) {
            if (!is_verified(page)) {
                verify_page(page);
            }
        }
        return items;
    }

    // For a run in memory, all of these keep their defaults.
    Span file;
    const uint64_t* checksums = nullptr;  // One per page.
    // One flag per page, shared with Python. It is null if no page is left to verify.
    uint8_t* verified = nullptr;
    uint64_t salt = 0;                        // Page n is hashed with the seed salt + n.
    mutable std::vector<uint64_t> requested;  // One bit per page, set once it has been requested.

private:
    bool is_verified(size_t page) const {
        return __atomic_load_n(verified + page, __ATOMIC_RELAXED);
    }
    void verify_page(size_t page) const;
    void request_once(size_t page, size_t end) const;
    void read_ahead(size_t page) const;
};

}  // namespace coconut
