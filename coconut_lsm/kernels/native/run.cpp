#include "run.hpp"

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
