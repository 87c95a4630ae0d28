#include "scan.hpp"

namespace coconut {

namespace {

// Returns the ids that are covered by consecutive tiles of one channel that are all gaps (kGap), or
// all flat at one value (kFlat). Only tiles that lie wholly inside the extent count.
Ranges ids_in_tiles(const SampleRun& run, const Extent& extent, size_t channel, TileState state) {
    const int64_t begin = (extent.start + kTile - 1) / kTile;
    const int64_t end = (extent.start + extent.count) / kTile;
    const auto state_of = [&](int64_t tile) { return run.tiles[tile * run.channels + channel]; };
    const auto id_of = [&](int64_t tile) {
        return extent.first_id + (tile * kTile - extent.start);
    };
    const TileState continuation = state == kGap ? kGap : kStillFlat;
    if (begin < end) {
        run.checked(run.tiles + begin * run.channels, (end - begin) * run.channels);
    }
    Ranges found;
    for (int64_t tile = begin; tile < end;) {
        const int64_t first = tile++;
        if (state_of(first) != state && state_of(first) != continuation) {
            continue;
        }
        while (tile < end && state_of(tile) == continuation) {
            ++tile;
        }
        found.push_back({id_of(first), id_of(tile)});
    }
    return found;
}

}  // namespace

ScanPlan::ScanPlan(const ScanRequest& request, int64_t length) {
    Ranges stored;    // Samples.
    Ranges left_out;  // Windows that touch a gap, or that skip_flat rules out.
    for (const SampleRun* run : request.samples.runs) {
        for (const Extent& extent : run->extents) {
            stored.push_back({extent.first_id, extent.first_id + extent.count});
            if (!run->tiles) {
                continue;
            }
            Ranges flat_in_all_channels{stored.back()};
            for (const size_t channel : request.channels) {
                for (const IdRange gap : ids_in_tiles(*run, extent, channel, kGap)) {
                    left_out.push_back({gap.begin - length + 1, gap.end});
                }
                Ranges flat_windows;
                for (const IdRange flat : ids_in_tiles(*run, extent, channel, kFlat)) {
                    if (flat.end - flat.begin >= length) {
                        flat_windows.push_back({flat.begin, flat.end - length + 1});
                    }
                }
                if (request.skip_flat) {
                    left_out.insert(left_out.end(), flat_windows.begin(), flat_windows.end());
                }
                flat_in_all_channels = intersection(flat_in_all_channels, flat_windows);
            }
            tied.insert(tied.end(), flat_in_all_channels.begin(), flat_in_all_channels.end());
        }
    }
    // A window may span several extents, so these are joined before the windows are counted.
    Ranges windows = union_of(std::move(stored));
    for (IdRange& range : windows) {
        range.end -= length - 1;
    }
    windows = intersection(union_of(std::move(windows)), request.starts);
    windows = difference(windows, union_of(std::move(left_out)));
    // The union cannot join flat windows of different values. Their ranges never touch, since a
    // window has at least two samples.
    tied = intersection(union_of(std::move(tied)), windows);
    varied = difference(windows, tied);
}

}  // namespace coconut
