#include "read_plan.hpp"

#include <algorithm>

namespace coconut {

namespace {

// A cached sketch is much quicker to test than a cached series is to measure, so the series must
// save at least this many pages per row.
constexpr double kMinPagesSaved = 0.05;

// If less than this share of the tier is missing, the search's own page faults bring it back.
constexpr double kMinMissingShareToLoad = 0.2;
constexpr size_t kLoadStepBytes = 16 << 20;
// A tier that does not stay cached is larger than memory. It is then loaded again only after this
// many times as long as the last load took.
constexpr int kPauseFactor = 100;

}  // namespace

OnDisk find_parts_on_disk(const Run& run, SteadyTime now) {
    const double sketches = run.cached_sketches.missing_share(now);
    const double series = run.cached_series.missing_share(now);
    // The two halves of a sketch lie on two pages.
    return {sketches > 0, series > 0, 2 * sketches > series + kMinPagesSaved};
}

void load_resident_tier(const Run& run, SteadyTime now, CallThreads& threads) {
    if (run.cached_tier.missing_share(now) < kMinMissingShareToLoad) {
        // The tier has stayed cached since the last load, so an eviction may be undone at once.
        if (run.next_tier_load.load(std::memory_order_relaxed) != SteadyTime{}) {
            run.next_tier_load = SteadyTime{};
        }
        return;
    }
    if (now < run.next_tier_load.load()) {
        return;
    }
    std::vector<Span> steps;
    for (const Span& span : run.cached_tier.spans()) {
        prefer_huge_pages(span);
        for (size_t start = 0; start < span.size; start += kLoadStepBytes) {
            steps.push_back({span.data + start, std::min(kLoadStepBytes, span.size - start)});
        }
    }
    const SteadyTime started = std::chrono::steady_clock::now();
    threads.run(steps.size(), [&](size_t) {
        for (size_t step; threads.next_task(step);) {
            load_in_order(steps[step]);
        }
    });
    const SteadyTime ended = std::chrono::steady_clock::now();
    run.next_tier_load = ended + kPauseFactor * (ended - started);
    run.cached_tier.forget();
}

}  // namespace coconut
