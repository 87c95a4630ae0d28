#include "scan_setup.hpp"

#include <numeric>

namespace coconut {

namespace {

constexpr size_t kMaxKeptLanes = 1 << 16;  // A thread keeps a workspace of up to 4 MB.

std::vector<Lanes>& kept_workspace() {
    static thread_local std::vector<Lanes> kept;
    return kept;
}

// Returns a power of two. A transform several times as long as the query wastes little on the
// overlap between stretches, but it need not exceed the samples of the longest range of windows.
size_t choose_fft_size(const Ranges& windows, size_t length) {
    int64_t longest = 1;
    for (const IdRange range : windows) {
        longest = std::max(longest, range.end - range.begin);
    }
    const size_t multiple = length > 4096 ? 2 : 4;
    const size_t efficient = std::max<size_t>(256, length * multiple);
    const size_t wanted = std::min(efficient, longest + length - 1);
    size_t size = 8;
    while (size < wanted) {
        size *= 2;
    }
    return size;
}

// Returns the factors in the order that ScanLoops::fft takes them.
std::vector<Complex> compute_twiddles(size_t size) {
    // A quarter of the unit circle gives the rest by symmetry, and serves the smaller stages too.
    std::vector<Complex> circle(size);
    const size_t quarter = size / 4;
    for (size_t j = 0; j < quarter; ++j) {
        const double angle = 2 * M_PI * double(j) / double(size);
        const float cosine = float(std::cos(angle));
        const float sine = float(std::sin(angle));
        circle[j] = {cosine, -sine};
        circle[j + quarter] = {-sine, -cosine};
        circle[j + 2 * quarter] = {-cosine, sine};
    }
    std::vector<Complex> twiddles;
    twiddles.reserve(size);
    for (size_t stage_size = size; stage_size >= 4; stage_size /= 4) {
        const size_t step = size / stage_size;
        for (size_t j = 0; j < stage_size / 4; ++j) {
            for (size_t power = 1; power <= 3; ++power) {
                twiddles.push_back(circle[j * power * step]);
            }
        }
    }
    return twiddles;
}

// Writes the spectrum of one channel of a query, padded with zeros to the size of the FFT.
//
// The vector loop transforms several series at once, and there is only one here. The first radix-4
// stage is therefore done in this function, and its four quarters go through the loop side by side.
// Lane n holds the real parts of quarter n, and lane n + 8 its imaginary parts.
void compute_spectrum(const double* values, size_t length, const FftPlan& fft,
                      const ScanLoops& loops, Complex* out) {
    constexpr size_t kImaginary = kStretches / 2;
    const size_t quarter = fft.size / 4;
    Workspace workspace(quarter);
    Lanes* lanes = workspace.data();
    for (size_t j = 0; j < quarter; ++j) {
        const auto x = [&](size_t n) {
            return j + n * quarter < length ? values[j + n * quarter] : 0;
        };
        const double even_sum = x(0) + x(2);
        const double odd_sum = x(1) + x(3);
        const double even_difference = x(0) - x(2);
        const double odd_difference = x(1) - x(3);
        lanes[j] = {{float(even_sum + odd_sum)}};
        // These are the other three outputs of the butterfly, before their twiddle factors.
        const double re[] = {even_difference, even_sum - odd_sum, even_difference};
        const double im[] = {-odd_difference, 0, odd_difference};
        for (size_t n = 0; n < 3; ++n) {
            const Complex w = fft.twiddles[3 * j + n];
            lanes[j].at[n + 1] = float(re[n] * w.re - im[n] * w.im);
            lanes[j].at[n + 1 + kImaginary] = float(re[n] * w.im + im[n] * w.re);
        }
    }
    loops.fft(lanes, quarter, fft.twiddles.data() + 3 * quarter);
    const float scale = 1.0f / fft.size;
    for (size_t n = 0; n < 4; ++n) {
        for (size_t j = 0; j < quarter; ++j) {
            out[n * quarter + j] = {lanes[j].at[n] * scale, lanes[j].at[n + kImaginary] * scale};
        }
    }
}

// Cuts the DTW envelope into boxes, and averages its two sides over each. A box is about half as
// wide as the band, since narrower ones would barely tighten the bound.
void compute_boxes(Pattern& pattern, const double* low, const double* high, size_t band) {
    pattern.boxes =
        std::min(pattern.length, std::clamp<size_t>(2 * pattern.length / band, 8, kMostBoxes));
    for (size_t box = 0; box < pattern.boxes; ++box) {
        const size_t begin = pattern.edges[box];
        const size_t end = (box + 1) * pattern.length / pattern.boxes;
        pattern.edges[box + 1] = end;
        pattern.low[box] = std::accumulate(low + begin, low + end, 0.0) / double(end - begin);
        pattern.high[box] = std::accumulate(high + begin, high + end, 0.0) / double(end - begin);
    }
}

}  // namespace

Workspace::Workspace(size_t size) : lanes_(std::move(kept_workspace())) {
    lanes_.resize(std::max(lanes_.size(), size));
}

Workspace::~Workspace() {
    if (lanes_.size() <= kMaxKeptLanes) {
        kept_workspace() = std::move(lanes_);
    }
}

FftPlan::FftPlan(const Ranges& windows, size_t length)
    : size(choose_fft_size(windows, length)), twiddles(compute_twiddles(size)) {
    const int64_t windows_per_stretch = size - length + 1;
    for (const IdRange range : windows) {
        for (int64_t id = range.begin; id < range.end; id += windows_per_stretch) {
            stretches.push_back({id, std::min(range.end, id + windows_per_stretch)});
        }
    }
}

QueryPatterns::QueryPatterns(const Query& query, const FftPlan& fft, const ScanLoops& loops)
    : channels(query.shape.channels), spectra(query.band ? 0 : fft.size * channels.size()) {
    const size_t length = query.shape.length;
    const double root_length = std::sqrt(double(length));
    std::vector<double> unit(length + kLanes);
    for (size_t c = 0; c < channels.size(); ++c) {
        std::copy_n(&query.values[c * length], length, unit.begin());
        const Moments moments = query.shape.loops.normalize(unit.data(), length);
        Pattern& pattern = channels[c];  // Its fields start as zeros.
        pattern.length = length;
        pattern.normalize = query.shape.normalize;
        pattern.flat = moments.deviation == 0;
        pattern.mean = moments.mean;
        pattern.norm = moments.deviation * root_length;
        if (query.band) {
            compute_boxes(pattern, &query.low[c * length], &query.high[c * length], query.band);
            continue;
        }
        for (size_t i = 0; i < length; ++i) {
            unit[i] /= root_length;
        }
        pattern.spectrum = &spectra[c * fft.size];
        compute_spectrum(unit.data(), length, fft, loops, &spectra[c * fft.size]);
    }
}

}  // namespace coconut
