#include "scanner.hpp"

namespace coconut {

namespace {

// The best window is first picked among at least this many neighbours.
constexpr size_t kMinNeighborhood = 16;
// A thread lets this many candidates wait before it measures them to make room.
constexpr size_t kMaxWaitingCandidates = 1 << 17;

void store_distance(ScanCandidate* candidate, double distance, bool flat) {
    candidate->distance = distance;
    candidate->flat = flat;
}

// Returns the windows of `length` values whose values are all equal.
Ranges find_flat_windows(const double* values, int64_t count, int64_t length) {
    // Every window holds two consecutive multiples of `step`. Only those samples are compared,
    // until two of them are equal.
    const int64_t step = length / 2;
    Ranges flat;
    for (int64_t i = step; i < count; i += step) {
        if (values[i] != values[i - step]) {
            continue;
        }
        int64_t begin = i;
        int64_t end = i + 1;
        while (begin && values[begin - 1] == values[i]) {
            --begin;
        }
        while (end < count && values[end] == values[i]) {
            ++end;
        }
        if (end - begin >= length) {
            flat.push_back({begin, end - length + 1});
        }
        i = (end - 1) / step * step;
    }
    return flat;
}

// Returns the distance from an offset up to the next multiple of the stride, or 0 if it is one.
int64_t windows_until_stride(int64_t offset, int64_t stride) {
    return (stride - offset % stride) % stride;
}

}  // namespace

void Scanner::scan(Query& query, const QueryPatterns& patterns, const IdRange* stretches,
                   size_t count) {
    // The workspace holds the interleaved samples, then the bounds, and then scratch.
    const size_t size = fft_.size;
    const size_t pitch = size + kStretches;
    const size_t windows = windows_per_stretch();
    if (!workspace_) {
        const size_t scratch_size = query.band ? 2 * pitch : pitch;
        workspace_.emplace(size + windows + scratch_size);
    }
    Lanes* samples = workspace_->data();
    bounds_ = samples + size;
    Lanes* scratch = bounds_ + windows;
    values_.resize(size);
    std::fill_n(bounds_, windows, Lanes{});
    for (size_t lane = 0; lane < kStretches; ++lane) {
        const int64_t present = lane < count ? stretches[lane].end - stretches[lane].begin : 0;
        left_out_[lane] = {{present, int64_t(windows)}};
        tied_[lane] = {{0, present}};  // Each channel narrows this down.
    }
    for (size_t c = 0; c < shape_.channels; ++c) {
        Scaling scalings[kStretches];
        float* lane_samples = reinterpret_cast<float*>(scratch);
        for (size_t lane = 0; lane < kStretches; ++lane) {
            const IdRange stretch = lane < count ? stretches[lane] : IdRange{};
            load_channel(lane, stretch, c, lane_samples + lane * pitch, scalings[lane]);
        }
        loops_.interleave(lane_samples, pitch, size, samples);
        if (query.band) {
            loops_.add_dtw_bounds(samples, size, scalings, patterns.channels[c], scratch, bounds_);
        } else {
            loops_.add_euclidean_bounds(samples, size, scalings, patterns.channels[c],
                                        fft_.twiddles.data(), scratch, bounds_);
        }
        threads_.poll();
    }
    for (size_t lane = 0; lane < kStretches; ++lane) {
        hide_unwanted_windows(lane, lane < count ? &stretches[lane] : nullptr);
        if (request_.skip_flat) {
            continue;
        }
        for (const IdRange range : tied_[lane]) {
            const int64_t first_id = stretches[lane].begin;
            add_tied(query, {first_id + range.begin, first_id + range.end});
        }
    }
    collect_candidates(query, stretches);
    if (candidates.size() >= prune_at_) {
        prune_candidates(query);
    }
}

// Writes one channel of a stretch to `out`, centred and scaled to float32. On the way, it finds the
// windows that touch a gap in this channel, and those that are flat in it.
void Scanner::load_channel(size_t lane, IdRange stretch, size_t channel, float* out,
                           Scaling& scaling) {
    const int64_t length = shape_.length;
    const int64_t windows = stretch.end - stretch.begin;
    const int64_t count = windows ? windows + length - 1 : 0;
    const double* values = values_.data();
    request_.samples.read(shape_.loops, stretch.begin, count, request_.channels[channel],
                          values_.data());
    if (channel == 0) {
        samples_scanned += count;
    }
    const bool has_nan = loops_.scale_stretch(values, count, fft_.size, out, scaling);
    if (has_nan) {
        int64_t left_out_end = 0;
        for (int64_t i = 0; i < count; ++i) {
            if (std::isnan(values[i])) {
                left_out_[lane].push_back(
                    {std::max(left_out_end, i - length + 1), std::min(windows, i + 1)});
                left_out_end = i + 1;
            }
        }
    }
    const Ranges flat = find_flat_windows(values, count, length);
    if (request_.skip_flat) {
        left_out_[lane].insert(left_out_[lane].end(), flat.begin(), flat.end());
    }
    tied_[lane] = intersection(tied_[lane], flat);
}

// Hides the windows of a lane that are left out, that are tied, or that are off the stride.
// `stretch` is null for a lane that is not in use.
void Scanner::hide_unwanted_windows(size_t lane, const IdRange* stretch) {
    for (const Ranges* ranges : {&left_out_[lane], &tied_[lane]}) {
        for (const IdRange range : *ranges) {
            for (int64_t window = range.begin; window < range.end; ++window) {
                hide_window(window, lane);
            }
        }
    }
    const int64_t stride = request_.stride;
    if (stride == 1 || !stretch) {
        return;
    }
    const int64_t windows = windows_per_stretch();
    const int64_t first_offset = stretch->begin & kOffsetMask;
    for (int64_t window = 0; window < windows; ++window) {
        const int64_t next_wanted =
            std::min(windows, window + windows_until_stride(first_offset + window, stride));
        for (; window < next_wanted; ++window) {
            hide_window(window, lane);
        }
    }
}

void Scanner::add_tied(Query& query, IdRange range) {
    const int64_t stride = request_.stride;
    const int64_t first = range.begin + windows_until_stride(range.begin & kOffsetMask, stride);
    if (first >= range.end) {
        return;
    }
    ScanCandidate tied{0, first, (range.end - first + stride - 1) / stride, false, false};
    if (!measure(query, tied)) {
        return;
    }
    if (request_.k < kEveryMatch) {
        // Windows this far apart count as separated hits, and up to k of them lower the limit.
        const int64_t step = (2 * request_.exclusion / stride + 1) * stride;
        const size_t separated = (range.end - 1 - first) / step + 1;
        for (size_t n = 0; n < std::min(request_.k, separated); ++n) {
            query.best.add_scanned_window(first + n * step, tied.distance);
        }
    }
    candidates.push_back(tied);
}

// Turns the windows whose bounds are within the limit into candidates, in two passes.
//
// Neighbouring windows are near copies, of which at most one is a match. The first pass therefore
// measures only the window with the lowest bound in each neighbourhood, which lowers the limit. The
// second pass keeps the windows that still pass, and usually leaves them unmeasured.
void Scanner::collect_candidates(Query& query, const IdRange* stretches) {
    const size_t count = windows_per_stretch();
    const size_t neighborhood = std::max<size_t>(kMinNeighborhood, request_.exclusion);
    const auto squared_limit = [&] {
        return float(std::min(std::pow(query.best.limit(), 2) * 1.0001 + 1e-35, 3e38));
    };
    const auto take = [&](size_t window, size_t lane) {
        // The bound is lowered a little, since the sum over the channels was rounded.
        const double square = bounds_[window].at[lane] * 0.99996 - 1e-36;
        const int64_t id = stretches[lane].begin + int64_t(window);
        candidates.push_back({std::sqrt(std::max(0.0, square)), id, 1, false, false});
        hide_window(window, lane);
        ++windows_passed;
    };

    size_t first_new = candidates.size();
    float limit = squared_limit();
    const auto next_passing = [&](size_t from) {
        return loops_.next_within(bounds_, from, count, limit);
    };
    const size_t first = next_passing(0);
    for (size_t i = first; i < count; i = next_passing(std::min(count, i + neighborhood))) {
        Lanes lowest, positions;
        loops_.find_lowest(bounds_ + i, std::min(neighborhood, count - i), lowest, positions);
        for (size_t lane = 0; lane < kStretches; ++lane) {
            if (lowest.at[lane] <= limit) {
                take(i + size_t(positions.at[lane]), lane);
            }
        }
    }
    measure_from(first_new, query);

    first_new = candidates.size();
    limit = squared_limit();
    for (size_t i = next_passing(first); i < count; i = next_passing(i + 1)) {
        for (size_t lane = 0; lane < kStretches; ++lane) {
            if (bounds_[i].at[lane] <= limit) {
                take(i, lane);
            }
        }
    }
    // With DTW's loose bounds or a small exclusion zone, most of these will be needed anyway.
    if (query.band || request_.exclusion < int64_t(kMinNeighborhood)) {
        measure_from(first_new, query);
    }
}

bool Scanner::measure(Query& query, ScanCandidate& candidate) {
    start_measuring(query, candidate);
    distances_.flush(store_distance);
    return candidate.distance <= query.best.limit();
}

// The candidate has its distance after the next flush of `distances_`. That distance is NaN if the
// window turns out not to be wanted.
void Scanner::start_measuring(Query& query, ScanCandidate& candidate) {
    ++windows_read;
    if (windows_read % 16 == 0) {
        threads_.poll();
    }
    candidate.distance = __builtin_nan("");
    candidate.measured = true;
    if (request_.samples.read_window(shape_, candidate.id, request_.channels.data(),
                                     distances_.row())) {
        distances_.measure(query, &candidate, store_distance);
    }
}

// Measures the candidates from position `first` on, lowest bound first. Once a bound is beyond the
// limit, the remaining candidates are dropped.
void Scanner::measure_from(size_t first, Query& query) {
    std::sort(candidates.begin() + first, candidates.end());
    const size_t batch = query.band ? kLanes : 1;
    while (first < candidates.size() && candidates[first].distance <= query.best.limit()) {
        const size_t end = std::min(first + batch, candidates.size());
        for (size_t n = first; n < end; ++n) {
            start_measuring(query, candidates[n]);
        }
        distances_.flush(store_distance);
        for (size_t n = first; n < end; ++n) {
            query.best.add_scanned_window(candidates[n].id, candidates[n].distance);
        }
        first = end;
    }
    candidates.resize(first);
}

// Keeps the number of candidates bounded. The limit alone is not enough, since windows that tie, as
// on a ramp, all stay within it. However, only so many windows can be needed: the k matches, and
// those that each of them excludes.
void Scanner::prune_candidates(Query& query) {
    drop_beyond_limit(query);
    const double needed =
        double(request_.k) * double(2 * (request_.exclusion / request_.stride) + 1);
    if (candidates.size() > std::max<double>(kMaxWaitingCandidates, 2 * needed)) {
        for (ScanCandidate& candidate : candidates) {
            if (!candidate.measured) {
                measure(query, candidate);
            }
        }
        drop_beyond_limit(query);
        const auto keep = size_t(needed);
        if (candidates.size() > keep) {
            std::nth_element(candidates.begin(), candidates.begin() + keep, candidates.end());
            candidates.resize(keep);
        }
    }
    prune_at_ = 2 * (candidates.size() + 4096);
}

void Scanner::drop_beyond_limit(const Query& query) {
    const double limit = query.best.limit();
    const auto is_beyond = [&](const ScanCandidate& c) { return !(c.distance <= limit); };
    candidates.erase(std::remove_if(candidates.begin(), candidates.end(), is_beyond),
                     candidates.end());
}

}  // namespace coconut
