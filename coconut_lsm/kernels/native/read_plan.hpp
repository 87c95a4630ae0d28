// Deciding, before a search, which parts of each run must come from the disk.
#pragma once

#include "pool.hpp"
#include "run.hpp"

namespace coconut {

// The parts of a run that are not wholly in the page cache. A search requests their pages ahead.
struct OnDisk {
    bool sketches = false;
    bool series = false;
    // Whether a row that passes its details should skip its sketch, because reading the series
    // itself is likely to take fewer pages.
    bool prefers_series = false;

    bool any() const { return sketches || series; }
};

OnDisk find_parts_on_disk(const Run& run, SteadyTime now);

// Reads the run's resident tier in order, if much of it is missing from the page cache.
void load_resident_tier(const Run& run, SteadyTime now, CallThreads& threads);

}  // namespace coconut
