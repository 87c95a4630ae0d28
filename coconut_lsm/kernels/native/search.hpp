// The search of an index. docs/design/search.md explains the method. To follow one search, read:
//
//   module.cpp        run_search checks the request from Python, and releases the GIL.
//   query.hpp         Each query is prepared in the forms that the bounds need.
//   search.cpp        The fan-out decides which blocks each query visits, in what order, and on
//                     which thread. It skips a block whose envelope is too far from the query.
//   cascade.hpp       Each thread passes the rows of its blocks through ever tighter bounds.
//   distances.hpp     The few rows that remain are read, and their exact distances are computed.
//   best_so_far.hpp   Those hits lower the limit with which all the steps above prune.
//
// direct.hpp has two other paths, for the searches in which those bounds would rule out little.
// small_search.hpp lists the shortcuts of a search of few rows.
#pragma once

#include <vector>

#include "cascade.hpp"

namespace coconut {

// The options of Request in kernels/requests.py, which documents them.
struct Request {
    const double* queries;  // [query][point]
    const double* radii;    // [query]
    size_t query_count;
    size_t k;
    size_t band;    // The DTW band in points, or 0 for Euclidean distance.
    size_t leaves;  // How many leaves to read in each run, or 0 for the exact answer.
    double epsilon;
    Separation separation;
    bool skip_flat;
    double budget;  // In estimated nanoseconds of work, over all threads.
    const uint64_t* key_table;
    Samples samples;
};

struct Answer {
    std::vector<SortedHits> hits;  // For each query.
    Counts counts;
};

// Throws Damage if stored bytes fail their checksum, and BudgetExceeded if the budget runs out.
// Finds out what must come from the disk, and loads the resident tiers that the search will sweep.
void plan_reads(std::vector<SearchSource>& sources, const Request& request, CallThreads& threads);

Answer search(const Shape& shape, const std::vector<SearchSource>& sources, const Request& request,
              CallThreads& threads);

}  // namespace coconut
