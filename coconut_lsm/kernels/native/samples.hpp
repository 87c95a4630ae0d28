// The samples of recordings, wherever they lie. Each sample is in one run, with all its channels.
#pragma once

#include <algorithm>
#include <vector>

#include "pages.hpp"
#include "shape.hpp"

namespace coconut {

constexpr int kOffsetBits = 40;  // of a location, and of a sample's id
constexpr int64_t kOffsetMask = (int64_t(1) << kOffsetBits) - 1;

// What a tile of kTile samples holds in one channel, as in kernels/layout.py.
constexpr int64_t kTile = 256;
enum Tile : uint8_t { kVaried, kGap, kFlat, kStillFlat };

struct Strip {
    int64_t first, count, start;  // the id of its first sample, its size, its place in `values`
};

struct SampleRun : Pages {
    Span values;
    unsigned dtype = 0;
    size_t channels = 1;
    std::vector<Strip> strips;       // by id
    const uint8_t* tiles = nullptr;  // [tile][channel]; null if all are varied
};

struct Samples {
    // The samples from an id to the end of its strip, unchecked. There are none in a gap.
    struct Piece {
        const uint8_t* values = nullptr;
        unsigned dtype = 0;
        size_t count = 0, run = 0;
    };

    // Later samples of a recording are never in an older run, so a read goes on `from` its last.
    Piece find(int64_t id, size_t from = 0) const {
        for (size_t r = from; r < runs.size(); ++r) {
            const SampleRun& run = *runs[r];
            const auto after =
                std::upper_bound(run.strips.begin(), run.strips.end(), id,
                                 [](int64_t a, const Strip& b) { return a < b.first; });
            if (after == run.strips.begin() || id - after[-1].first >= after[-1].count) {
                continue;
            }
            const size_t within = id - after[-1].first, place = after[-1].start + within;
            return {run.values.data + place * run.channels * kItemSize[run.dtype], run.dtype,
                    after[-1].count - within, r};
        }
        return {};
    }

    // One channel of `count` samples, checked and widened. False if some are not stored.
    bool read(const Loops& loops, int64_t id, size_t count, size_t channel, double* out) const {
        for (size_t done = 0, from = 0, size; done < count; done += size) {
            const Piece piece = find(int64_t(id + done), from);
            from = piece.run;
            if (!(size = std::min(piece.count, count - done))) {
                return false;
            }
            const SampleRun& run = *runs[piece.run];
            const size_t item = kItemSize[piece.dtype];
            run.checked(piece.values, size * run.channels * item);
            loops.gather(piece.values + channel * item, piece.dtype, run.channels, size,
                         out + done);
        }
        return true;
    }

    // A window as a padded row, of the `chosen` channels or else of all.
    bool read_window(const Shape& shape, int64_t id, const size_t* chosen, double* out) const {
        for (size_t c = 0; c < shape.channels; ++c) {
            if (!read(shape.loops, id, shape.length, chosen ? chosen[c] : c,
                      out + c * shape.length)) {
                return false;
            }
        }
        for (size_t i = shape.points; i % kLanes; ++i) {
            out[i] = 0;
        }
        return true;
    }

    std::vector<const SampleRun*> runs;  // oldest first
};

}  // namespace coconut
