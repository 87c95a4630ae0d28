#include "scan.hpp"

#include <memory>
#include <numeric>
#include <optional>
#include <set>

#include "distances.hpp"

namespace coconut {

namespace {

constexpr size_t kEvery = size_t(1) << 32;  // a k this large asks for every match
constexpr size_t kFewest = 16;              // neighbours of which the best is measured first
constexpr size_t kMostWaiting = 1 << 17;    // candidates of one thread, before they are measured
constexpr size_t kKeptLanes = 1 << 16;      // 4 MB

// Windows from `id`, a stride apart, that are no nearer than `distance`. Several are copies.
struct Candidate {
    double distance;
    int64_t id, count;
    bool exact, flat;

    bool operator>(const Candidate& other) const {
        return distance != other.distance ? distance > other.distance : id > other.id;
    }
};

// Fresh pages would cost a short scan more than its work, so each thread keeps a small workspace.
// It is taken while in use, since a signal handler may start another scan on the same thread.
struct Workspace {
    explicit Workspace(size_t count) : lanes(std::move(kept())) {
        lanes.resize(std::max(lanes.size(), count));
    }
    ~Workspace() {
        if (lanes.size() <= kKeptLanes) {
            kept() = std::move(lanes);
        }
    }
    static std::vector<Lanes>& kept() {
        static thread_local std::vector<Lanes> small;
        return small;
    }

    std::vector<Lanes> lanes;
};

// The FFT's size and twiddles, and the stretches of windows that fill its lanes.
struct Layout {
    Layout(const Ranges& windows, size_t length) {
        int64_t longest = 1;
        for (const IdRange range : windows) {
            longest = std::max(longest, range.end - range.begin);
        }
        const size_t wanted =
            std::min(std::max<size_t>(256, length * (length > 4096 ? 2 : 4)), longest + length - 1);
        while (size < wanted) {
            size *= 2;
        }
        // A quarter of the circle gives the rest, and every smaller transform's twiddles too.
        std::vector<Complex> circle(size);
        for (size_t j = 0, quarter = size / 4; j < quarter; ++j) {
            const double angle = 2 * M_PI * double(j) / double(size);
            const float c = float(std::cos(angle)), s = float(std::sin(angle));
            circle[j] = {c, -s}, circle[j + quarter] = {-s, -c}, circle[j + 2 * quarter] = {-c, s};
        }
        twiddles.reserve(size);
        for (size_t n = size; n >= 4; n /= 4) {
            for (size_t j = 0, step = size / n; j < n / 4; ++j) {
                for (size_t power = 1; power <= 3; ++power) {
                    twiddles.push_back(circle[j * power * step]);
                }
            }
        }
        const int64_t most = size - length + 1;
        for (const IdRange range : windows) {
            for (int64_t id = range.begin; id < range.end; id += most) {
                stretches.push_back({id, std::min(range.end, id + most)});
            }
        }
    }

    size_t size = 8;
    std::vector<Complex> twiddles;
    Ranges stretches;
};

// A query in the form that the loops take, a channel at a time.
struct Patterns {
    Patterns(const Query& query, const Layout& layout, const ScanLoops& loops)
        : each(query.shape.channels) {
        const size_t length = query.shape.length, size = layout.size;
        std::vector<double> unit(length + kLanes);
        spectra.resize(query.band ? 0 : size * each.size());
        for (size_t c = 0; c < each.size(); ++c) {
            Pattern& pattern = each[c];
            std::copy_n(&query.values[c * length], length, unit.begin());
            const Moments moments = query.shape.loops.normalize(unit.data(), length);
            const double root = std::sqrt(double(length));
            pattern = {length,
                       query.shape.normalize,
                       moments.deviation == 0,
                       moments.mean,
                       moments.deviation * root,
                       spectra.data() + (query.band ? 0 : c * size),
                       0,
                       {},
                       {},
                       {}};
            if (query.band) {
                find_boxes(pattern, &query.low[c * length], &query.high[c * length], query.band);
                continue;
            }
            for (size_t i = 0; i < length; ++i) {
                unit[i] /= root;
            }
            find_spectrum(unit.data(), length, layout, loops, &spectra[c * size]);
        }
    }

    // The first radix-4 stage is done here, so that its four quarters share one transform as lanes.
    static void find_spectrum(const double* unit, size_t length, const Layout& layout,
                              const ScanLoops& loops, Complex* out) {
        const size_t quarter = layout.size / 4;
        Workspace workspace(quarter);
        Lanes* lanes = workspace.lanes.data();
        for (size_t j = 0; j < quarter; ++j) {
            const auto at = [&](size_t n) {
                return j + n * quarter < length ? unit[j + n * quarter] : 0;
            };
            const double even = at(0) + at(2), odd = at(1) + at(3), near = at(0) - at(2),
                         far = at(1) - at(3);
            const double re[] = {near, even - odd, near}, im[] = {-far, 0, far};
            lanes[j] = {{float(even + odd)}};
            for (size_t n = 0; n < 3; ++n) {
                const Complex w = layout.twiddles[3 * j + n];
                lanes[j].at[n + 1] = float(re[n] * w.re - im[n] * w.im),
                                lanes[j].at[n + 9] = float(re[n] * w.im + im[n] * w.re);
            }
        }
        loops.fft(lanes, quarter, &layout.twiddles[0] + 3 * quarter);
        const float scale = 1.0f / layout.size;
        for (size_t n = 0; n < 4; ++n) {
            for (size_t j = 0; j < quarter; ++j) {
                out[n * quarter + j] = {lanes[j].at[n] * scale, lanes[j].at[n + 8] * scale};
            }
        }
    }

    // Boxes much narrower than the band would add little.
    static void find_boxes(Pattern& pattern, const double* low, const double* high, size_t band) {
        pattern.boxes =
            std::min(pattern.length, std::clamp<size_t>(2 * pattern.length / band, 8, kMostBoxes));
        for (size_t box = 0; box < pattern.boxes; ++box) {
            const size_t from = pattern.edges[box],
                         to = pattern.edges[box + 1] = (box + 1) * pattern.length / pattern.boxes;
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
    Scanner(const Shape& shape, const ScanLoops& loops, const ScanRequest& request,
            const Layout& layout, CallThreads& call)
        : shape_(shape),
          loops_(loops),
          request_(request),
          layout_(layout),
          call_(call),
          distances_(shape, call) {}

    void scan(Query& query, const Patterns& patterns, const IdRange* stretches, size_t count) {
        const size_t size = layout_.size, stride = size + kStretches;
        const size_t bounded = size - shape_.length + 1,
                     needed = size + bounded + (query.band ? 2 : 1) * stride;
        if (!workspace_) {
            workspace_.emplace(needed);
        }
        Lanes *samples = workspace_->lanes.data(), *scratch = samples + size + bounded;
        values_.resize(size);
        std::fill_n(bounds_ = samples + size, bounded, Lanes{});
        for (size_t lane = 0; lane < kStretches; ++lane) {
            const int64_t windows = lane < count ? stretches[lane].end - stretches[lane].begin : 0;
            left_out_[lane] = {{windows, int64_t(bounded)}}, tied_[lane] = {{0, windows}};
        }
        for (size_t c = 0; c < shape_.channels; ++c, call_.poll()) {
            Scaling scalings[kStretches];
            float* stretch_samples = reinterpret_cast<float*>(scratch);
            for (size_t lane = 0; lane < kStretches; ++lane) {
                load(lane, lane < count ? stretches[lane] : IdRange{}, c,
                     stretch_samples + lane * stride, scalings[lane]);
            }
            loops_.interleave(stretch_samples, stride, size, samples);
            if (query.band) {
                loops_.add_dtw_bounds(samples, size, scalings, patterns.each[c], scratch, bounds_);
            } else {
                loops_.add_euclidean_bounds(samples, size, scalings, patterns.each[c],
                                            layout_.twiddles.data(), scratch, bounds_);
            }
        }
        for (size_t lane = 0; lane < kStretches; ++lane) {
            for (const Ranges* ranges : {&left_out_[lane], &tied_[lane]}) {
                for (const IdRange range : *ranges) {
                    for (int64_t i = range.begin; i < range.end; ++i) {
                        bounds_[i].at[lane] = __builtin_nanf("");
                    }
                }
            }
            for (int64_t i = 0, step = request_.stride;
                 step > 1 && lane < count && i < int64_t(bounded); ++i) {
                const int64_t off_stride =
                    (step - ((stretches[lane].begin & kOffsetMask) + i) % step) % step;
                for (const int64_t end = std::min<int64_t>(bounded, i + off_stride); i < end; ++i) {
                    bounds_[i].at[lane] = __builtin_nanf("");
                }
            }
            for (const IdRange range : request_.skip_flat ? Ranges() : tied_[lane]) {
                add_tied(query,
                         {stretches[lane].begin + range.begin, stretches[lane].begin + range.end});
            }
        }
        sift(query, stretches);
    }

    void leave_workspace() { workspace_.reset(); }  // on the thread that took it

    // The first of these windows gives the distance of them all.
    void add_tied(Query& query, IdRange range) {
        const int64_t stride = request_.stride,
                      first =
                          range.begin + (stride - (range.begin & kOffsetMask) % stride) % stride;
        Candidate tied{0, first, (range.end - first + stride - 1) / stride, false, false};
        if (first >= range.end || !measure(query, tied)) {
            return;
        }
        const int64_t step = (2 * request_.exclusion / stride + 1) * stride;
        for (size_t n = 0;
             n < request_.k && request_.k < kEvery && int64_t(n) <= (range.end - 1 - first) / step;
             ++n) {
            query.best.note(first + n * step, tied.distance);
        }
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
    static void settle(Candidate* candidate, double distance, bool flat) {
        candidate->distance = distance, candidate->flat = flat;
    }

    void start_measuring(Query& query, Candidate& candidate) {
        if (++windows_read % 16 == 0) {
            call_.poll();
        }
        candidate.distance = __builtin_nan(""), candidate.exact = true;
        if (request_.samples.read_window(shape_, candidate.id, request_.channels.data(),
                                         distances_.row())) {
            distances_.measure(query, &candidate, settle);
        }
    }

    // Also finds the windows that touch a gap in this channel, and those that are flat in it.
    void load(size_t lane, IdRange stretch, size_t channel, float* out, Scaling& scaling) {
        const int64_t length = shape_.length, windows = stretch.end - stretch.begin,
                      count = windows ? windows + length - 1 : 0;
        const double* values = values_.data();
        request_.samples.read(shape_.loops, stretch.begin, count, request_.channels[channel],
                              values_.data());
        samples_scanned += channel ? 0 : count;
        if (loops_.scale_stretch(values, count, layout_.size, out, scaling)) {
            for (int64_t i = 0, end = 0; i < count; ++i) {
                if (values[i] != values[i]) {
                    left_out_[lane].push_back(
                        {std::max(end, i - length + 1), std::min(windows, i + 1)});
                    end = i + 1;
                }
            }
        }
        Ranges flat;
        // A flat window holds two samples that are a `step` apart, at multiples of it.
        for (int64_t step = length / 2, i = step; i < count; i += step) {
            if (values[i] != values[i - step]) {
                continue;
            }
            int64_t begin = i, end = i + 1;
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
        if (request_.skip_flat) {
            left_out_[lane].insert(left_out_[lane].end(), flat.begin(), flat.end());
        }
        tied_[lane] = intersected(tied_[lane], flat);
    }

    // Neighbouring windows are near copies, of which one at most is a match. So only the one with
    // the lowest bound is measured now, which tightens the limit. Those that still pass wait for
    // `choose`; unless most will be needed, as with a small exclusion or DTW's loose bounds.
    void sift(Query& query, const IdRange* stretches) {
        const size_t count = layout_.size - shape_.length + 1,
                     together = std::max<size_t>(kFewest, request_.exclusion);
        const auto squared_limit = [&] {
            return float(std::min(std::pow(query.best.limit(), 2) * 1.0001 + 1e-35, 3e38));
        };
        const auto take = [&](size_t i, size_t lane) {
            // The sum over channels was rounded.
            const double distance = std::sqrt(std::max(0.0, bounds_[i].at[lane] * 0.99996 - 1e-36));
            kept.push_back({distance, stretches[lane].begin + int64_t(i), 1, false, false});
            bounds_[i].at[lane] = __builtin_nanf(""), ++windows_passed;
        };
        size_t fresh = kept.size();
        float most = squared_limit();
        const size_t first = loops_.next_within(bounds_, 0, count, most);
        for (size_t i = first; i < count;
             i = loops_.next_within(bounds_, std::min(count, i + together), count, most)) {
            Lanes values, places;
            loops_.find_lowest(bounds_ + i, std::min(together, count - i), values, places);
            for (size_t lane = 0; lane < kStretches; ++lane) {
                if (values.at[lane] <= most) {
                    take(i + size_t(places.at[lane]), lane);
                }
            }
        }
        measure_from(fresh, query);
        fresh = kept.size(), most = squared_limit();
        for (size_t i = first; (i = loops_.next_within(bounds_, i, count, most)) < count; ++i) {
            for (size_t lane = 0; lane < kStretches; ++lane) {
                if (bounds_[i].at[lane] <= most) {
                    take(i, lane);
                }
            }
        }
        if (query.band || request_.exclusion < int64_t(kFewest)) {
            measure_from(fresh, query);
        }
        const auto beyond = [limit = query.best.limit()](const Candidate& c) {
            return !(c.distance <= limit);
        };
        if (kept.size() < 2 * pruned_to_) {
            return;
        }
        kept.erase(std::remove_if(kept.begin(), kept.end(), beyond), kept.end());
        // Windows that tie, as on a ramp, all stay within the limit. Only so many can be needed.
        const double needed =
            double(request_.k) * double(2 * (request_.exclusion / request_.stride) + 1);
        if (kept.size() > std::max<double>(kMostWaiting, 2 * needed)) {
            keep_best(size_t(needed), query);
        }
        pruned_to_ = kept.size() + 4096;
    }

    void keep_best(size_t count, Query& query) {
        const auto unwanted = [&](Candidate c) { return !(c.distance <= query.best.limit()); };
        for (Candidate& candidate : kept) {
            if (!candidate.exact) {
                measure(query, candidate);
            }
        }
        kept.erase(std::remove_if(kept.begin(), kept.end(), unwanted), kept.end());
        if (kept.size() <= count) {
            return;
        }
        std::nth_element(kept.begin(), kept.begin() + count, kept.end(),
                         [](const Candidate& a, const Candidate& b) { return b > a; });
        kept.resize(count);
    }

    // Lowest bound first, until the rest are beyond the limit.
    void measure_from(size_t first, Query& query) {
        std::sort(kept.begin() + first, kept.end(),
                  [](const Candidate& a, const Candidate& b) { return b > a; });
        for (size_t end; first < kept.size() && kept[first].distance <= query.best.limit();
             first = end) {
            end = std::min(first + (query.band ? kLanes : 1), kept.size());
            for (size_t n = first; n < end; ++n) {
                start_measuring(query, kept[n]);
            }
            distances_.finish(settle);
            for (size_t n = first; n < end; ++n) {
                query.best.note(kept[n].id, kept[n].distance);
            }
        }
        kept.resize(first);
    }

    const Shape& shape_;
    const ScanLoops& loops_;
    const ScanRequest& request_;
    const Layout& layout_;
    CallThreads& call_;
    Distances<Candidate*> distances_;
    std::vector<double> values_;
    std::optional<Workspace> workspace_;
    Lanes* bounds_ = nullptr;
    Ranges left_out_[kStretches], tied_[kStretches];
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
    for (size_t turn = 1; !heap.empty() && matches.size() < request.k && heap[0].distance <= radius;
         ++turn) {
        if (turn % 4096 == 0) {
            call.poll();
        }
        std::pop_heap(heap.begin(), heap.end(), std::greater<>());
        Candidate& next = heap.back();
        int64_t done = 1;  // of its windows
        if (const auto near = taken.lower_bound(next.id - exclusion);
            near != taken.end() && *near - exclusion <= next.id) {
            done = (*near - next.id + exclusion) / stride + 1;
        } else if (!next.exact) {
            done = !scanner.measure(query, next);
        } else {
            matches.push_back({next.distance, next.id, 0, 0, next.flat});
            if (exclusion) {
                taken.insert(next.id);
            }
        }
        if ((next.count -= done) > 0) {
            next.id += done * stride, std::push_heap(heap.begin(), heap.end(), std::greater<>());
        } else {
            heap.pop_back();
        }
    }
    return matches;
}

}  // namespace

ScanAnswer scan(const Shape& shape, const ScanLoops& loops, const ScanRequest& request,
                CallThreads& call) {
    const ScanPlan plan(request, shape.length);
    const Layout layout(plan.varied, shape.length);
    const size_t batches = (layout.stretches.size() + kStretches - 1) / kStretches;
    std::vector<std::unique_ptr<Scanner>> scanners(call.size());
    const auto scanner = [&](size_t member) -> Scanner& {
        if (!scanners[member]) {
            scanners[member] = std::make_unique<Scanner>(shape, loops, request, layout, call);
        }
        return *scanners[member];
    };
    ScanAnswer answer;
    for (size_t q = 0; q < request.count; ++q) {
        const Separation separation{request.k < kEvery ? request.k : 0, 2 * request.exclusion};
        Query query(shape, request.band, request.skip_flat, request.k, request.radii[q],
                    separation);
        query.prepare(request.queries + q * shape.points, nullptr);
        const Patterns patterns(query, layout, loops);
        call.run(batches + plan.tied.size(), [&](size_t member) {
            for (size_t task; call.next(task);) {
                const size_t first = task * kStretches;
                if (task >= batches) {
                    scanner(member).add_tied(query, plan.tied[task - batches]);
                } else {
                    scanner(member).scan(query, patterns, &layout.stretches[first],
                                         std::min(kStretches, layout.stretches.size() - first));
                }
            }
            if (scanners[member]) {
                scanners[member]->leave_workspace();
            }
        });
        std::vector<Candidate> candidates;
        for (const auto& one : scanners) {
            for (const Candidate& candidate :
                 one ? std::move(one->kept) : std::vector<Candidate>()) {
                if (candidate.distance <= query.best.limit()) {
                    candidates.push_back(candidate);
                }
            }
        }
        answer.matches.push_back(
            choose(std::move(candidates), query, request.radii[q], scanner(0), request, call));
    }
    for (const auto& one : scanners) {
        if (!one) {
            continue;
        }
        answer.samples_scanned += one->samples_scanned,
            answer.windows_passed += one->windows_passed;
        answer.windows_read += one->windows_read;
    }
    return answer;
}

}  // namespace coconut
