#include "run.hpp"

#include <algorithm>

#include "hash.hpp"

namespace coconut {

Run::Place Run::locate(const Shape& shape, const Samples& samples, size_t row) const {
    const size_t points = shape.points;
    if (values.data) {
        return {values.data + row * points * kItemSize[dtype], dtype, -1};
    }
    if (!locations) {
        const Samples::Piece piece = samples.find(*checked(ids + row));
        if (!piece.count) {
            throw Damage{this, -1};
        }
        return {piece.values, piece.dtype, piece.count >= shape.length ? int64_t(piece.run) : -1};
    }
    const uint64_t location = *checked(locations + row);
    const size_t kind = location & 15, store = location >> (kOffsetBits + 4);
    const size_t offset = location >> 4 & ((uint64_t(1) << kOffsetBits) - 1);
    if (kind >= kDtypes || store >= stores.size()) {
        throw Damage{this, -1};
    }
    if (offset + points * kItemSize[kind] > stores[store].size) {
        throw Damage{this, int64_t(store)};
    }
    return {stores[store].data + offset, unsigned(kind), int64_t(store)};
}

void Run::read(const Shape& shape, const Samples& samples, size_t row, Place place,
               double* out) const {
    const size_t bytes = shape.points * kItemSize[place.dtype];
    if (!values.data && !locations) {
        if (place.store < 0 || shape.channels > 1) {
            if (!samples.read_window(shape, *checked(ids + row), nullptr, out)) {
                throw Damage{this, -1};
            }
            return;
        }
        samples.runs[place.store]->checked(place.values, bytes);
    } else if (place.store < 0) {
        checked(place.values, bytes);
    } else if (uint32_t(xxh64(place.values, bytes, 0)) != *checked(checks + row)) {
        throw Damage{this, place.store};
    }
    shape.loops.widen(place.values, place.dtype, shape.points, out);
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
    if (starts[0] < 0 || starts[0] >= starts[1] || uint64_t(starts[1]) > rows) {
        throw Damage{this, -1};
    }
    begin = starts[0], end = starts[1];
}

}  // namespace coconut
