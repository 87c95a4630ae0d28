#include "scan.hpp"

#include <memory>
#include <set>

#include "scanner.hpp"

namespace coconut {

namespace {

// Picks the matches from the candidates of all threads. Each match is the nearest window that lies
// outside the exclusion zone of every earlier match.
//
// The candidates form a min-heap. A candidate is measured only when its bound reaches the top, and
// then goes back in. The windows beside a match are thus dropped without being measured.
std::vector<Hit> choose_matches(std::vector<ScanCandidate> heap, Query& query, double radius,
                                Scanner& scanner, const ScanRequest& request,
                                CallThreads& threads) {
    const int64_t exclusion = request.exclusion;
    const int64_t stride = request.stride;
    std::vector<Hit> matches;
    std::set<int64_t> match_ids;
    std::make_heap(heap.begin(), heap.end(), std::greater<>());
    for (size_t turn = 1; !heap.empty() && matches.size() < request.k && heap[0].distance <= radius;
         ++turn) {
        if (turn % 4096 == 0) {
            threads.poll();
        }
        std::pop_heap(heap.begin(), heap.end(), std::greater<>());
        ScanCandidate& next = heap.back();
        int64_t consumed = 1;  // How many of the candidate's windows this turn settles.
        const auto nearby = match_ids.lower_bound(next.id - exclusion);
        const bool excluded = nearby != match_ids.end() && *nearby - exclusion <= next.id;
        if (excluded) {
            consumed = (*nearby - next.id + exclusion) / stride + 1;
        } else if (!next.measured) {
            const bool wanted = scanner.measure(query, next);
            consumed = wanted ? 0 : 1;
        } else {
            matches.push_back({next.distance, next.id, 0, 0, next.flat});
            if (exclusion) {
                match_ids.insert(next.id);
            }
        }
        next.count -= consumed;
        if (next.count > 0) {
            next.id += consumed * stride;
            std::push_heap(heap.begin(), heap.end(), std::greater<>());
        } else {
            heap.pop_back();
        }
    }
    return matches;
}

// Empties the scanners of their candidates, and returns those that are still within the limit.
std::vector<ScanCandidate> take_candidates(const std::vector<std::unique_ptr<Scanner>>& scanners,
                                           const Query& query) {
    std::vector<ScanCandidate> all;
    for (const auto& scanner : scanners) {
        if (!scanner) {
            continue;
        }
        const std::vector<ScanCandidate> taken = std::move(scanner->candidates);
        for (const ScanCandidate& candidate : taken) {
            if (candidate.distance <= query.best.limit()) {
                all.push_back(candidate);
            }
        }
    }
    return all;
}

}  // namespace

ScanAnswer scan(const Shape& shape, const ScanLoops& loops, const ScanRequest& request,
                CallThreads& threads) {
    const ScanPlan plan(request, shape.length);
    const FftPlan fft(plan.varied, shape.length);
    const size_t batches = (fft.stretches.size() + kStretches - 1) / kStretches;
    std::vector<std::unique_ptr<Scanner>> scanners(threads.size());
    const auto scanner_of = [&](size_t thread) -> Scanner& {
        if (!scanners[thread]) {
            scanners[thread] = std::make_unique<Scanner>(shape, loops, request, fft, threads);
        }
        return *scanners[thread];
    };
    const Separation separation{request.k < kEveryMatch ? request.k : 0, 2 * request.exclusion};
    ScanAnswer answer;
    for (size_t q = 0; q < request.query_count; ++q) {
        Query query(shape, request.band, request.skip_flat, request.k, request.radii[q],
                    separation);
        query.prepare(request.queries + q * shape.points, nullptr);
        const QueryPatterns patterns(query, fft, loops);
        // The tasks are the batches of stretches, and then the ranges of tied windows.
        threads.run(batches + plan.tied.size(), [&](size_t thread) {
            for (size_t task; threads.next_task(task);) {
                if (task < batches) {
                    const size_t first = task * kStretches;
                    const size_t count = std::min(kStretches, fft.stretches.size() - first);
                    scanner_of(thread).scan(query, patterns, &fft.stretches[first], count);
                } else {
                    scanner_of(thread).add_tied(query, plan.tied[task - batches]);
                }
            }
            if (scanners[thread]) {
                scanners[thread]->release_workspace();
            }
        });
        std::vector<ScanCandidate> candidates = take_candidates(scanners, query);
        answer.matches.push_back(choose_matches(std::move(candidates), query, request.radii[q],
                                                scanner_of(0), request, threads));
    }
    for (const auto& scanner : scanners) {
        if (scanner) {
            answer.samples_scanned += scanner->samples_scanned;
            answer.windows_passed += scanner->windows_passed;
            answer.windows_read += scanner->windows_read;
        }
    }
    return answer;
}

}  // namespace coconut
