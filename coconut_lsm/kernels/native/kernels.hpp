// What the bindings for series and for recordings share.
#pragma once

#include <cstring>

#include "backends.hpp"
#include "binding.hpp"
#include "run.hpp"

namespace coconut {

struct Kernels : Shape {
    const ScanLoops* scan_loops;
    const JoinLoops* join_loops;
    std::vector<uint64_t> key_table;
};

// FOUND in kernels/layout.py.
struct Found {
    double distance;
    int64_t id, time, run, row, flat;
};

template <class T>
T field(nb::handle request, const char* name) {
    T value{};
    require(nb::try_cast(request.attr(name), value), name);
    return value;
}

// The arrays of a dictionary that a kernel writes to, each with room for `rows` rows.
struct Outputs {
    template <class T = uint8_t>
    T* get(const char* name, size_t width, bool needed = true) {
        if (!needed && !columns.contains(name)) {
            return nullptr;
        }
        require(columns.contains(name), name);
        return held.emplace_back(columns[name], true).as<T>(rows * width, name);
    }

    nb::dict columns;
    size_t rows;
    std::deque<Buffer> held{};
};

struct SummaryColumns {
    SummaryColumns(const Shape& shape, Outputs& out)
        : shape(shape),
          codes(out.get("codes", shape.segments)),
          moments(out.get("moments", sizeof(Moments), false)),
          coarse(out.get("coarse", shape.sketch_bytes(), false)),
          fine(out.get("fine", shape.sketch_bytes(), coarse)) {}

    void write(size_t row, double* series, std::vector<double>& scratch) const {
        Moments found;
        const Channels flat = shape.standardize(series, found);
        shape.encode(series, codes + row * shape.segments, scratch);
        if (moments) {
            std::memcpy(moments + row * sizeof found, &found, sizeof found);
        }
        if (!coarse) {
            return;
        }
        const size_t at = row * shape.sketch_bytes();
        shape.loops.encode_sketch(series, shape.points, shape.plane, coarse + at, fine + at);
        // Such a row lies inside the sphere, where its angle says nothing. No cone excludes zeros.
        if (flat.any()) {
            std::memset(coarse + at, 0, sizeof(CoarseHeader));
        }
    }

    const Shape& shape;
    uint8_t *codes, *moments, *coarse, *fine;
};

// All of a fitted stage but its cells. hold(name) gives a column's Buffer.
template <class Hold>
Fitted bind_fitted(const Shape& shape, Hold hold) {
    const Buffer &basis = hold("fitted_basis"), &edges = hold("fitted_edges"),
                 &error = hold("fitted_error");
    const size_t each = kTerms * 2 * shape.plane, slices = basis.count<int16_t>() / each;
    require(slices >= 1 && slices <= kMostSlices && shape.points <= kMostFittedPoints,
            "fitted_basis");
    return {slices, basis.as<int16_t>(slices * each, "fitted_basis"),
            edges.as<float>(slices * kCells * (kCells - 1), "fitted_edges"),
            error.as<float>(1, "fitted_error")};
}

struct BoundSampleRun : Bound<SampleRun> {
    nb::object damaged;
};

// The samples of a tuple of runs, which Python keeps alive.
struct HeldSamples : Samples {
    HeldSamples(nb::object given, size_t channels) : tuple(nb::cast<nb::tuple>(given)) {
        for (nb::handle item : tuple) {
            runs.push_back(&nb::cast<const BoundSampleRun&>(item));
            require(runs.back()->channels == channels, "channels");
        }
    }

    // Raises the run's own error, if the damage is in one of these.
    void report(const Damage& damage) const {
        for (const SampleRun* run : runs) {
            if (run == damage.pages) {
                raise_error(static_cast<const BoundSampleRun*>(run)->damaged());
            }
        }
    }

    nb::tuple tuple;
};

}  // namespace coconut
