// Reads the samples of recordings by id. Each sample is in one run, together with all its channels.
#pragma once

#include <algorithm>
#include <vector>

#include "pages.hpp"
#include "shape.hpp"

namespace coconut {

// The offset in a location, and the offset in a sample's id, both have this many bits.
constexpr int kOffsetBits = 40;
constexpr int64_t kOffsetMask = (int64_t(1) << kOffsetBits) - 1;

// A tile is kTile samples of one channel. kernels/layout.py describes the states of a tile.
constexpr int64_t kTile = 256;
enum TileState : uint8_t { kVaried, kGap, kFlat, kStillFlat };

// Samples that have consecutive ids, and are stored together.
struct Extent {
    int64_t first_id;
    int64_t count;
    int64_t start;  // The position of the first sample among those of its run.
};

// The samples that one run holds.
struct SampleRun : Pages {
    Span values;  // [sample][channel]
    unsigned dtype = 0;
    size_t channels = 1;
    std::vector<Extent> extents;     // In order of id.
    const uint8_t* tiles = nullptr;  // [tile][channel], or null if every tile is varied.
};

// The samples of all runs.
struct Samples {
    // The samples from some id to the end of its extent. Their pages have not been verified yet.
    struct Chunk {
        const uint8_t* values = nullptr;
        unsigned dtype = 0;
        size_t count = 0;  // Zero if the sample is not stored.
        size_t run = 0;
    };

    // Looks for a sample in the runs from `first_run` on.
    Chunk find(int64_t id, size_t first_run = 0) const {
        for (size_t r = first_run; r < runs.size(); ++r) {
            const SampleRun& run = *runs[r];
            const auto after = std::upper_bound(
                run.extents.begin(), run.extents.end(), id,
                [](int64_t wanted, const Extent& extent) { return wanted < extent.first_id; });
            if (after == run.extents.begin()) {
                continue;
            }
            const Extent& extent = after[-1];
            if (id - extent.first_id >= extent.count) {
                continue;
            }
            const size_t skipped = id - extent.first_id;
            const size_t position = extent.start + skipped;
            return {run.values.data + position * run.channels * kItemSize[run.dtype], run.dtype,
                    extent.count - skipped, r};
        }
        return {};
    }

    // Verifies `count` samples from `id`, and writes one channel of them to `out` as float64.
    // Returns false if some of them are not stored.
    bool read(const Loops& loops, int64_t id, size_t count, size_t channel, double* out) const {
        size_t first_run = 0;
        for (size_t done = 0; done < count;) {
            const Chunk chunk = find(int64_t(id + done), first_run);
            first_run = chunk.run;  // Later samples of a recording are never in an older run.
            const size_t size = std::min(chunk.count, count - done);
            if (size == 0) {
                return false;
            }
            const SampleRun& run = *runs[chunk.run];
            const size_t item_size = kItemSize[chunk.dtype];
            run.checked(chunk.values, size * run.channels * item_size);
            loops.gather(chunk.values + channel * item_size, chunk.dtype, run.channels, size,
                         out + done);
            done += size;
        }
        return true;
    }

    // Writes the window that starts at `id` to `out`, as a padded row. `channels` lists the stored
    // channels to read, or is null for all of them. Returns false if some samples are not stored.
    bool read_window(const Shape& shape, int64_t id, const size_t* channels, double* out) const {
        for (size_t c = 0; c < shape.channels; ++c) {
            const size_t channel = channels ? channels[c] : c;
            if (!read(shape.loops, id, shape.length, channel, out + c * shape.length)) {
                return false;
            }
        }
        for (size_t i = shape.points; i % kLanes; ++i) {
            out[i] = 0;
        }
        return true;
    }

    std::vector<const SampleRun*> runs;  // Oldest first.
};

}  // namespace coconut
