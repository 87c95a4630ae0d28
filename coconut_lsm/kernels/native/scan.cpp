#include "scan.hpp"

#include <memory>
#include <numeric>
#include <set>

#include "distances.hpp"

namespace coconut {

namespace {

constexpr size_t kEvery = size_t(1) << 32;  // a k this large asks for every match

// Windows from `id`, a stride apart, that are no nearer than `distance`. Several are copies.
struct Candidate {
    double distance;
    int64_t id, count;
    bool exact, flat;

    bool operator>(const Candidate& other) const {
        return distance != other.distance ? distance > other.distance : id > other.id;
    }
};

// The FFT's size and twiddles, and the stretches of windows that fill its lanes.
struct Layout {
    Layout(const Ranges& windows, size_t length) {
        int64_t longest = 1;
        for (const IdRange range : windows) longest = std::max(longest, range.end - range.begin);
        const size_t wanted = std::min(std::max<size_t>(512, length * (length > 4096 ? 2 : 4)), longest + length - 1);
        while (size < wanted) size *= 2;
        for (size_t n = size; n >= 4; n /= 4)
            for (size_t j = 0; j < n / 4; ++j)
                for (size_t power = 1; power <= 3; ++power) {
                    const double angle = -2 * M_PI * double(j * power) / double(n);
                    twiddles.push_back({float(std::cos(angle)), float(std::sin(angle))});
                }
        const int64_t most = size - length + 1;
        for (const IdRange range : windows)
            for (int64_t id = range.begin; id < range.end; id += most) stretches.push_back({id, std::min(range.end, id + most)});
    }

    size_t size = 8;
    std::vector<Complex> twiddles;
    Ranges stretches;
};

// A query in the form that the loops take, a channel at a time.
struct Patterns {
    Patterns(const Query& query, const Layout& layout, const ScanLoops& loops) : each(query.shape.channels) {
        const size_t length = query.shape.length, size = layout.size;
        std::vector<double> unit(length + kLanes);
        std::vector<Lanes> lanes(query.band ? 0 : size);
        spectra.resize(query.band ? 0 : size * each.size());
        for (size_t c = 0; c < each.size(); ++c) {
            Pattern& pattern = each[c];
            std::copy_n(&query.values[c * length], length, unit.begin());
            const Moments moments = query.shape.loops.normalize(unit.data(), length);
            const double root = std::sqrt(double(length));
            pattern = {length, query.shape.normalize, moments.deviation == 0, moments.mean, moments.deviation * root,
                       spectra.data() + (query.band ? 0 : c * size), 0, {}, {}, {}};
            if (query.band) {
                find_boxes(pattern, &query.low[c * length], &query.high[c * length], query.band);
                continue;
            }
            for (size_t i = 0; i < size; ++i) lanes[i] = {{i < length ? float(unit[i] / root) : 0}};
            loops.transform(lanes.data(), size, layout.twiddles.data());
            for (size_t i = 0; i < size; ++i) spectra[c * size + i] = {lanes[i].at[0] / size, lanes[i].at[8] / size};
        }
    }

    // Boxes much narrower than the band would add little.
    static void find_boxes(Pattern& pattern, const double* low, const double* high, size_t band) {
        pattern.boxes = std::min(pattern.length, std::clamp<size_t>(2 * pattern.length / band, 8, kMostBoxes));
        for (size_t box = 0; box < pattern.boxes; ++box) {
            const size_t from = pattern.edges[box], to = pattern.edges[box + 1] = (box + 1) * pattern.length / pattern.boxes;
            pattern.low[box] = std::accumulate(low + from, low + to, 0.0) / double(to - from);
            pattern.high[box] = std::accumulate(high + from, high + to, 0.0) / double(to - from);
        }
    }

    std::vector<Pattern> each;
    std::vector<Complex> spectra;
};

// One thread's share of the scan.
class Scanner {
public:
    Scanner(const Shape& shape, const ScanLoops& loops, const ScanRequest& request, const Layout& layout, CallThreads& call)
        : shape_(shape), loops_(loops), request_(request), layout_(layout), call_(call), distances_(shape, call) {}

    void scan(Query& query, const Patterns& patterns, const IdRange* stretches, size_t count) {
        const size_t size = layout_.size, stride = size + kStretches;
        values_.resize(size), samples_.resize(size), scratch_.resize(2 * (size + 1) + kStretches);
        bounds_.assign(size - shape_.length + 1, {});
        for (size_t lane = 0; lane < kStretches; ++lane) {
            const int64_t windows = lane < count ? stretches[lane].end - stretches[lane].begin : 0;
            left_out_[lane] = {{windows, int64_t(bounds_.size())}}, tied_[lane] = {{0, windows}};
        }
        for (size_t c = 0; c < shape_.channels; ++c, call_.poll()) {
            Scaling scalings[kStretches];
            for (size_t lane = 0; lane < kStretches; ++lane)
                load(lane, lane < count ? stretches[lane] : IdRange{}, c, scratch_[0].at + lane * stride, scalings[lane]);
            loops_.interleave(scratch_[0].at, stride, size, samples_.data());
            if (query.band) loops_.warped(samples_.data(), size, scalings, patterns.each[c], scratch_.data(), bounds_.data());
            else loops_.euclidean(samples_.data(), size, scalings, patterns.each[c], layout_.twiddles.data(), scratch_.data(), bounds_.data());
        }
        for (size_t lane = 0; lane < kStretches; ++lane) {
            for (const Ranges* ranges : {&left_out_[lane], &tied_[lane]})
                for (const IdRange range : *ranges)
                    for (int64_t i = range.begin; i < range.end; ++i) bounds_[i].at[lane] = __builtin_nanf("");
            for (const IdRange range : request_.skip_flat ? Ranges() : tied_[lane])
                add_tied(query, {stretches[lane].begin + range.begin, stretches[lane].begin + range.end});
        }
        sift(query, stretches);
    }

    // The first of these windows gives the distance of them all.
    void add_tied(Query& query, IdRange range) {
        const int64_t stride = request_.stride, first = range.begin + (stride - (range.begin & kOffsetMask) % stride) % stride;
        Candidate tied{0, first, (range.end - first + stride - 1) / stride, false, false};
        if (first >= range.end || !measure(query, tied)) return;
        const int64_t step = (2 * request_.exclusion / stride + 1) * stride;
        for (size_t n = 0; n < request_.k && request_.k < kEvery && int64_t(n) <= (range.end - 1 - first) / step; ++n)
            query.best.note(first + n * step, tied.distance);
        kept.push_back(tied);
    }

    // False if the window is not wanted.
    bool measure(Query& query, Candidate& candidate) {
        start_measuring(query, candidate);
        distances_.finish(settle);
        return candidate.distance <= query.best.limit();
    }

    std::vector<Candidate> kept;
    size_t samples_scanned = 0, windows_passed = 0, windows_read = 0;

private:
    static void settle(Candidate* candidate, double distance, bool flat) { candidate->distance = distance, candidate->flat = flat; }

    void start_measuring(Query& query, Candidate& candidate) {
        if (++windows_read % 16 == 0) call_.poll();
        candidate.distance = __builtin_nan(""), candidate.exact = true;
        if (request_.samples.read_window(shape_, candidate.id, request_.channels.data(), distances_.row()))
            distances_.measure(query, &candidate, settle);
    }

    // Also finds the windows that touch a gap in this channel, and those that are flat in it.
    void load(size_t lane, IdRange stretch, size_t channel, float* out, Scaling& scaling) {
        const int64_t length = shape_.length, windows = stretch.end - stretch.begin, count = windows ? windows + length - 1 : 0;
        const double* values = values_.data();
        request_.samples.read(shape_.loops, stretch.begin, count, request_.channels[channel], values_.data());
        samples_scanned += channel ? 0 : count;
        if (loops_.scale(values, count, layout_.size, out, scaling))
            for (int64_t i = 0, end = 0; i < count; ++i)
                if (values[i] != values[i]) {
                    left_out_[lane].push_back({std::max(end, i - length + 1), std::min(windows, i + 1)});
                    end = i + 1;
                }
        Ranges flat;
        // A flat window holds two samples that are a `step` apart, at multiples of it.
        for (int64_t step = length / 2, i = step; i < count; i += step) {
            if (values[i] != values[i - step]) continue;
            int64_t begin = i, end = i + 1;
            while (begin && values[begin - 1] == values[i]) --begin;
            while (end < count && values[end] == values[i]) ++end;
            if (end - begin >= length) flat.push_back({begin, end - length + 1});
            i = (end - 1) / step * step;
        }
        if (request_.skip_flat) left_out_[lane].insert(left_out_[lane].end(), flat.begin(), flat.end());
        tied_[lane] = intersected(tied_[lane], flat);
    }

    // Neighbouring windows are near copies, of which one at most is a match. So only the one with
    // the lowest bound is measured now, which tightens the limit, and the rest wait for `choose`.
    // DTW's bounds are too loose for that.
    void sift(Query& query, const IdRange* stretches) {
        const double limit = query.best.limit();
        const float most = float(std::min(limit * limit * 1.0001 + 1e-35, 3e38));
        const int64_t together = query.band ? 1 : std::max<int64_t>(1, request_.exclusion);
        std::vector<Candidate>& fresh = fresh_;
        std::vector<size_t> leaders;
        size_t leader_of[kStretches];
        int64_t led_until[kStretches] = {};
        fresh.clear();
        for (size_t i = 0; (i = loops_.next_within(bounds_.data(), i, bounds_.size(), most)) < bounds_.size(); ++i)
            for (size_t lane = 0; lane < kStretches; ++lane) {
                const float bound = bounds_[i].at[lane];
                if (!(bound <= most)) continue;
                const int64_t id = stretches[lane].begin + i;
                if (request_.stride > 1 && (id & kOffsetMask) % request_.stride) continue;
                // The sum over channels was rounded.
                fresh.push_back({std::sqrt(std::max(0.0, bound * 0.99996 - 1e-36)), id, 1, false, false});
                if (int64_t(i) >= led_until[lane]) {
                    led_until[lane] = i + together, leader_of[lane] = leaders.size();
                    leaders.push_back(fresh.size() - 1);
                } else if (size_t& leader = leaders[leader_of[lane]]; fresh[leader] > fresh.back()) {
                    leader = fresh.size() - 1;
                }
            }
        windows_passed += fresh.size();
        std::sort(leaders.begin(), leaders.end(), [&](size_t a, size_t b) { return fresh[b] > fresh[a]; });
        const size_t at_once = query.band ? kLanes : 1;
        for (size_t first = 0; first < leaders.size() && fresh[leaders[first]].distance <= query.best.limit(); first += at_once) {
            const size_t end = std::min(first + at_once, leaders.size());
            for (size_t n = first; n < end; ++n) start_measuring(query, fresh[leaders[n]]);
            distances_.finish(settle);
            for (size_t n = first; n < end; ++n) query.best.note(fresh[leaders[n]].id, fresh[leaders[n]].distance);
        }
        const auto beyond = [limit = query.best.limit()](const Candidate& c) { return !(c.distance <= limit); };
        std::remove_copy_if(fresh.begin(), fresh.end(), std::back_inserter(kept), beyond);
        if (kept.size() < 2 * pruned_to_) return;
        kept.erase(std::remove_if(kept.begin(), kept.end(), beyond), kept.end());
        pruned_to_ = kept.size() + 4096;
    }

    const Shape& shape_;
    const ScanLoops& loops_;
    const ScanRequest& request_;
    const Layout& layout_;
    CallThreads& call_;
    Distances<Candidate*> distances_;
    std::vector<double> values_;
    std::vector<Lanes> samples_, scratch_, bounds_;
    Ranges left_out_[kStretches], tied_[kStretches];
    std::vector<Candidate> fresh_;
    size_t pruned_to_ = 0;
};

// Each match is the nearest window that is clear of all before it. A window is measured only when
// its bound comes first, so those beside a match never are.
std::vector<Hit> choose(std::vector<Candidate> heap, Query& query, double radius, Scanner& scanner,
                        const ScanRequest& request, CallThreads& call) {
    const int64_t exclusion = request.exclusion, stride = request.stride;
    std::vector<Hit> matches;
    std::set<int64_t> taken;
    std::make_heap(heap.begin(), heap.end(), std::greater<>());
    for (size_t turn = 1; !heap.empty() && matches.size() < request.k && heap[0].distance <= radius; ++turn) {
        if (turn % 4096 == 0) call.poll();
        std::pop_heap(heap.begin(), heap.end(), std::greater<>());
        Candidate& next = heap.back();
        int64_t done = 1;  // of its windows
        if (const auto near = taken.lower_bound(next.id - exclusion); near != taken.end() && *near - exclusion <= next.id) {
            done = (*near - next.id + exclusion) / stride + 1;
        } else if (!next.exact) {
            done = !scanner.measure(query, next);
        } else {
            matches.push_back({next.distance, next.id, 0, 0, next.flat});
            if (exclusion) taken.insert(next.id);
        }
        if ((next.count -= done) > 0) next.id += done * stride, std::push_heap(heap.begin(), heap.end(), std::greater<>());
        else heap.pop_back();
    }
    return matches;
}

}  // namespace

ScanAnswer scan(const Shape& shape, const ScanLoops& loops, const ScanRequest& request, CallThreads& call) {
    const ScanPlan plan(request, shape.length);
    const Layout layout(plan.varied, shape.length);
    const size_t batches = (layout.stretches.size() + kStretches - 1) / kStretches;
    std::vector<std::unique_ptr<Scanner>> scanners(call.size());
    const auto scanner = [&](size_t member) -> Scanner& {
        if (!scanners[member]) scanners[member] = std::make_unique<Scanner>(shape, loops, request, layout, call);
        return *scanners[member];
    };
    ScanAnswer answer;
    for (size_t q = 0; q < request.count; ++q) {
        const Separation separation{request.k < kEvery ? request.k : 0, 2 * request.exclusion};
        Query query(shape, request.band, request.skip_flat, request.k, request.radii[q], separation);
        query.prepare(request.queries + q * shape.points, nullptr);
        const Patterns patterns(query, layout, loops);
        call.run(batches + plan.tied.size(), [&](size_t member) {
            for (size_t task; call.next(task);) {
                const size_t first = task * kStretches;
                if (task >= batches) scanner(member).add_tied(query, plan.tied[task - batches]);
                else scanner(member).scan(query, patterns, &layout.stretches[first], std::min(kStretches, layout.stretches.size() - first));
            }
        });
        std::vector<Candidate> candidates;
        for (const auto& one : scanners)
            for (const Candidate& candidate : one ? std::move(one->kept) : std::vector<Candidate>())
                if (candidate.distance <= query.best.limit()) candidates.push_back(candidate);
        answer.matches.push_back(choose(std::move(candidates), query, request.radii[q], scanner(0), request, call));
    }
    for (const auto& one : scanners) {
        if (!one) continue;
        answer.samples_scanned += one->samples_scanned, answer.windows_passed += one->windows_passed;
        answer.windows_read += one->windows_read;
    }
    return answer;
}

}  // namespace coconut
