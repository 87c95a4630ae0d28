#include "scan.hpp"

namespace coconut {

namespace {

// The ids of each stretch of a strip's whole tiles that begins with one of `kind`, and goes on.
Ranges stretches(const SampleRun& run, const Strip& strip, size_t channel, Tile kind) {
    const int64_t begin = (strip.start + kTile - 1) / kTile,
                  end = (strip.start + strip.count) / kTile;
    const auto at = [&](int64_t tile) { return run.tiles[tile * run.channels + channel]; };
    const Tile goes_on = kind == kGap ? kGap : kStillFlat;
    Ranges found;
    if (begin < end) {
        run.checked(run.tiles + begin * run.channels, (end - begin) * run.channels);
    }
    for (int64_t tile = begin, first; tile < end;) {
        if (first = tile++; at(first) != kind && at(first) != goes_on) {
            continue;
        }
        while (tile < end && at(tile) == goes_on) {
            ++tile;
        }
        found.push_back({strip.first + (first * kTile - strip.start),
                         strip.first + (tile * kTile - strip.start)});
    }
    return found;
}

}  // namespace

ScanPlan::ScanPlan(const ScanRequest& request, int64_t length) {
    Ranges stored, left_out;
    for (const SampleRun* run : request.samples.runs) {
        for (const Strip& strip : run->strips) {
            stored.push_back({strip.first, strip.first + strip.count});
            if (!run->tiles) {
                continue;
            }
            Ranges all_flat{stored.back()};
            for (const size_t channel : request.channels) {
                for (const IdRange gap : stretches(*run, strip, channel, kGap)) {
                    left_out.push_back({gap.begin - length + 1, gap.end});
                }
                Ranges flat;
                for (const IdRange range : stretches(*run, strip, channel, kFlat)) {
                    if (range.end - range.begin >= length) {
                        flat.push_back({range.begin, range.end - length + 1});
                    }
                }
                if (request.skip_flat) {
                    left_out.insert(left_out.end(), flat.begin(), flat.end());
                }
                all_flat = intersected(all_flat, flat);
            }
            tied.insert(tied.end(), all_flat.begin(), all_flat.end());
        }
    }
    stored = united(std::move(stored));
    for (IdRange& range : stored) {
        range.end -= length - 1;
    }
    const Ranges windows = without(intersected(united(std::move(stored)), request.starts),
                                   united(std::move(left_out)));
    // Two ranges of flat windows never touch, as a window has at least two samples.
    tied = intersected(united(std::move(tied)), windows);
    varied = without(windows, tied);
}

}  // namespace coconut
