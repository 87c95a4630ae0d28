#include "run.hpp"

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>

#include "hash.hpp"

namespace coconut {

Shape::Shape(const Loops& loops, const double* rows, size_t segments, size_t length, bool normalize)
    : loops(loops), segments(segments), length(length), plane((length + 63) / 64 * 32),
      normalize(normalize), step(std::sqrt(double(length) / segments) / 32),
      basis(rows, rows + segments * length) {
    for (size_t s = 0; s < segments; ++s) {
        size_t from = 0, to = length;
        while (from < to && row(s)[from] == 0) ++from;
        while (from < to && row(s)[to - 1] == 0) --to;
        first.push_back(from), last.push_back(to), sums.push_back(0);
        for (size_t i = from; i < to; ++i) sums[s] += row(s)[i];
    }
}

void Shape::encode(const double* normalized, uint8_t* codes) const {
    const double inverse = 1 / step;
    double values[kMaxSegments];
    loops.project(normalized, basis.data(), first.data(), last.data(), segments, length, values);
    for (size_t s = 0, count = segments; s < count; ++s)
        codes[s] = uint8_t(int(std::min(255.0, std::max(0.0, values[s] * inverse + 128))));
}

void Run::check_page(size_t page) const {
    const size_t start = page * kPage;
    read_ahead(page);
    if (xxh64(file.data + start, std::min(kPage, file.size - start), salt + page) != sums[page])
        throw Damage{this, -1};
    __atomic_store_n(seen + page, uint8_t(1), __ATOMIC_RELAXED);
}

static void request(const uint8_t* at, size_t bytes) {
    static const uintptr_t page = sysconf(_SC_PAGESIZE);
    const uintptr_t start = uintptr_t(at) / page * page;
    madvise(reinterpret_cast<void*>(start), uintptr_t(at) + bytes - start, MADV_WILLNEED);
}

void Run::ask(size_t page, size_t end) const {
    const auto is_new = [&](size_t which) {
        const uint64_t bit = uint64_t(1) << which % 64;
        return !(__atomic_load_n(&asked[which / 64], __ATOMIC_RELAXED) & bit) &&
               !(__atomic_fetch_or(&asked[which / 64], bit, __ATOMIC_RELAXED) & bit);
    };
    for (end = std::min(end, (file.size + kPage - 1) / kPage); page < end; ++page) {
        const size_t first = page;
        while (page < end && is_new(page)) ++page;
        if (page > first) request(file.data + first * kPage, std::min(page * kPage, file.size) - first * kPage);
    }
}

// The longer the stretch before this page that was mostly read, the more of what follows will be.
void Run::read_ahead(size_t page) const {
    size_t ahead = 1;
    for (size_t back = 0, read = 0, span = 16; page % 8 == 0 && span <= std::min<size_t>(page, 512); span *= 2) {
        while (back < span) read += __atomic_load_n(seen + page - ++back, __ATOMIC_RELAXED);
        if (2 * read < span) break;
        ahead = 2 * span - page % span + span;  // the end moves in steps, so that requests are large
    }
    ask(page, page + ahead);
}

// Stores have no flags to tell what is cold. The call is too dear to make for ever, so only a
// run's first few queries make it.
void Run::announce_series(const uint8_t* at, size_t bytes) const {
    if (seen && announced.load(std::memory_order_relaxed) < 512) ++announced, request(at, bytes);
}

Run::Place Run::locate(size_t row, size_t length) const {
    if (!strips.empty()) {
        const int64_t id = *checked(ids + row);
        const auto after = std::upper_bound(strips.begin(), strips.end(), id,
                                            [](int64_t a, const Strip& b) { return a < b.first; });
        if (after == strips.begin()) throw Damage{this, -1};
        const Strip& strip = after[-1];
        if (id - strip.first > strip.count - int64_t(length)) throw Damage{this, -1};
        return {values.data + (strip.start + (id - strip.first)) * kItemSize[dtype], dtype, -1};
    }
    if (values.data) return {values.data + row * length * kItemSize[dtype], dtype, -1};
    const uint64_t location = *checked(locations + row);
    const size_t kind = location & 15, store = location >> (kOffsetBits + 4);
    const size_t offset = location >> 4 & ((uint64_t(1) << kOffsetBits) - 1);
    if (kind >= kDtypes || store >= stores.size()) throw Damage{this, -1};
    if (offset + length * kItemSize[kind] > stores[store].size) throw Damage{this, int64_t(store)};
    return {stores[store].data + offset, unsigned(kind), int64_t(store)};
}

void Run::read(const Shape& shape, size_t row, Place place, double* out) const {
    const size_t bytes = shape.length * kItemSize[place.dtype];
    if (place.store < 0)
        checked(place.values, bytes);
    else if (uint32_t(xxh64(place.values, bytes, 0)) != *checked(checks + row))
        throw Damage{this, place.store};
    shape.loops.widen(place.values, place.dtype, shape.length, out);
}

size_t Run::home_leaf(uint64_t key) const {
    size_t low = 0, high = leaves;  // the last leaf whose fence is not above the key
    while (high - low > 1) {
        const size_t middle = (low + high) / 2;
        (*checked(fences + middle) <= key ? low : high) = middle;
    }
    return low;
}

void Run::leaf_rows(size_t leaf, size_t& begin, size_t& end) const {
    const int64_t* starts = checked(leaf_starts + leaf, 2);
    if (starts[0] < 0 || starts[0] >= starts[1] || uint64_t(starts[1]) > rows) throw Damage{this, -1};
    begin = starts[0], end = starts[1];
}

}  // namespace coconut
