// A run as the kernels see it. docs/formats.md describes the columns.
#pragma once

#include <atomic>
#include <cmath>
#include <cstdint>
#include <vector>

#include "loops.hpp"

namespace coconut {

constexpr size_t kPage = 4096;
constexpr int kOffsetBits = 40;  // of a location, and of a window's id

// What an index's series and summaries look like.
struct Shape {
    Shape(const Loops& loops, const double* basis, size_t segments, size_t length, bool normalize);

    size_t padded() const { return 2 * plane; }
    size_t sketch_bytes() const { return sizeof(Terms) + plane; }
    const double* row(size_t segment) const { return &basis[segment * length]; }
    void encode(const double* normalized, uint8_t* codes) const;

    const Loops& loops;
    size_t segments, length, plane;
    bool normalize;
    double step;                      // of the grid that codes lie on
    std::vector<double> basis, sums;  // orthonormal rows, and the sum of each
    std::vector<size_t> first, last;  // each row is zero outside [first, last)
};

struct Span {
    const uint8_t* data = nullptr;
    size_t size = 0;
};

// Thrown when stored bytes fail their check. `store` is -1 for the run's own file.
struct Damage {
    const struct Run* run;
    int64_t store;
};

struct Strip {
    int64_t first, count, start;  // the id of its first sample, its size, its place in `samples`
};

struct Run {
    size_t blocks() const { return (rows + kBlock - 1) / kBlock; }
    size_t groups() const { return (blocks() + kBlock - 1) / kBlock; }

    // Every read of a column passes here first.
    template <class T>
    const T* checked(const T* at, size_t count = 1) const {
        if (!seen) return at;
        const size_t offset = reinterpret_cast<const uint8_t*>(at) - file.data;
        for (size_t page = offset / kPage; page * kPage < offset + count * sizeof(T); ++page)
            if (!__atomic_load_n(seen + page, __ATOMIC_RELAXED)) check_page(page);
        return at;
    }
    void check_page(size_t page) const;

    // A fault on a cold page reads megabytes around it, and waits. These ask for just the bytes
    // that a scattered read will need, if they may be cold, and do not wait for them.
    void announce(const uint8_t* at, size_t bytes) const {
        if (!seen) return;
        const size_t offset = at - file.data, last = (offset + bytes - 1) / kPage;
        if (!__atomic_load_n(seen + last, __ATOMIC_RELAXED)) ask(offset / kPage, last + 1);
    }
    void announce_series(const uint8_t* at, size_t bytes) const;
    void ask(size_t page, size_t end) const;
    void read_ahead(size_t page) const;

    // Where a row's values lie, unchecked; `read` checks them and widens them to float64.
    struct Place {
        const uint8_t* values;
        unsigned dtype;
        int64_t store;
    };
    Place locate(size_t row, size_t length) const;
    void read(const Shape& shape, size_t row, Place place, double* out) const;

    size_t home_leaf(uint64_t key) const;
    void leaf_rows(size_t leaf, size_t& begin, size_t& end) const;

    size_t rows = 0, leaves = 0;
    bool leaves_are_blocks = false;
    const uint8_t *codes = nullptr, *envelopes = nullptr, *coarse = nullptr, *fine = nullptr;
    const uint64_t *fences = nullptr, *locations = nullptr;
    const int64_t *leaf_starts = nullptr, *ids = nullptr, *times = nullptr, *sequences = nullptr;
    const uint32_t* checks = nullptr;
    const Moments* moments = nullptr;

    // A row's values are in one of three places: `values` row by row, `values` in strips, or a store.
    Span values;
    unsigned dtype = 0;
    std::vector<Strip> strips;
    std::vector<Span> stores;

    Span file;  // these five are unset for a run in memory
    const uint64_t* sums = nullptr;
    uint8_t* seen = nullptr;
    uint64_t salt = 0;
    mutable std::vector<uint64_t> asked;  // a bit a page
    mutable std::atomic<size_t> announced{0};
};

}  // namespace coconut
