// What a scan prepares before it reads any samples: the FFT, and the query in the loops' form.
#pragma once

#include <vector>

#include "query.hpp"
#include "ranges.hpp"
#include "scan_loops.hpp"

namespace coconut {

// Scratch memory for the vector loops.
//
// Faulting in fresh pages would cost a short scan more than its work, so each thread keeps a small
// workspace between scans. A Workspace takes that memory for as long as it exists, and does not
// merely borrow it, because a signal handler may start another scan on the same thread.
class Workspace {
public:
    explicit Workspace(size_t size);
    ~Workspace();

    Lanes* data() { return lanes_.data(); }

private:
    std::vector<Lanes> lanes_;
};

// The size of the FFT, its twiddle factors, and the windows cut into stretches. A stretch is as
// many consecutive windows as one transform covers, and fills one SIMD lane.
struct FftPlan {
    FftPlan(const Ranges& windows, size_t length);

    size_t size;
    std::vector<Complex> twiddles;
    Ranges stretches;
};

// A query in the form that the scan's loops take.
struct QueryPatterns {
    QueryPatterns(const Query& query, const FftPlan& fft, const ScanLoops& loops);

    std::vector<Pattern> channels;
    std::vector<Complex> spectra;  // The storage behind each channel's spectrum.
};

}  // namespace coconut
