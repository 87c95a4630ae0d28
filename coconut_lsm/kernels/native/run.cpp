#include "run.hpp"

#include <algorithm>

#include "hash.hpp"

namespace coconut {

Run::StoredValues Run::locate(const Shape& shape, const Samples& samples, size_t row) const {
    const size_t points = shape.points;
    if (values.data) {
        return {values.data + row * points * kItemSize[dtype], dtype, -1};
    }
    if (!locations) {
        const Samples::Chunk chunk = samples.find(*checked(ids + row));
        if (!chunk.count) {
            throw Damage{this};
        }
        return {chunk.values, chunk.dtype, chunk.count >= shape.length ? int64_t(chunk.run) : -1};
    }
    // From its high bits down, a location packs a store, an offset and a dtype.
    const uint64_t location = *checked(locations + row);
    const size_t store = location >> (kOffsetBits + 4);
    const size_t offset = location >> 4 & kOffsetMask;
    const unsigned row_dtype = location & 15;
    if (row_dtype >= kDtypes || store >= stores.size()) {
        throw Damage{this};
    }
    if (offset + points * kItemSize[row_dtype] > stores[store].size) {
        throw Damage{this, int64_t(store)};
    }
    return {stores[store].data + offset, row_dtype, int64_t(store)};
}

void Run::read(const Shape& shape, const Samples& samples, size_t row, StoredValues stored,
               double* out) const {
    const size_t bytes = shape.points * kItemSize[stored.dtype];
    if (holds_windows()) {
        // Samples interleave their channels, so only a window of one channel can be contiguous.
        if (stored.store < 0 || shape.channels > 1) {
            if (!samples.read_window(shape, *checked(ids + row), nullptr, out)) {
                throw Damage{this};
            }
            return;
        }
        samples.runs[stored.store]->checked(stored.data, bytes);
    } else if (stored.store < 0) {
        checked(stored.data, bytes);
    } else if (uint32_t(xxh64(stored.data, bytes, 0)) != *checked(checks + row)) {
        throw Damage{this, stored.store};
    }
    shape.loops.widen(stored.data, stored.dtype, shape.points, out);
}

size_t Run::leaf_for_key(uint64_t key) const {
    size_t low = 0;
    size_t high = leaves;
    while (high - low > 1) {
        const size_t middle = (low + high) / 2;
        if (*checked(fences + middle) <= key) {
            low = middle;
        } else {
            high = middle;
        }
    }
    return low;
}

Run::RowRange Run::rows_of_leaf(size_t leaf) const {
    const int64_t* starts = checked(leaf_starts + leaf, 2);
    if (starts[0] < 0 || starts[0] >= starts[1] || uint64_t(starts[1]) > rows) {
        throw Damage{this};
    }
    return {size_t(starts[0]), size_t(starts[1])};
}

}  // namespace coconut
