// The object that Python knows as Kernels, and the types that the bindings of its methods share.
#pragma once

#include <cstring>
#include <unordered_map>

#include "backends.hpp"
#include "binding.hpp"
#include "run.hpp"

namespace coconut {

struct Kernels : Shape {
    const ScanLoops* scan_loops;
    const JoinLoops* join_loops;
    std::vector<uint64_t> key_table;  // See InvSaxKey.table in summary/_keys.py.
};

// This matches HIT_DTYPE in kernels/layout.py.
struct HitRecord {
    double distance;
    int64_t id, time, run, row, flat;
};

// Ids up to this one leave room for every sum and difference that the loops make.
constexpr int64_t kMaxSampleId = INT64_MAX - (int64_t(1) << 32);
constexpr size_t kMaxWindowLength = 1 << 16;

// Reads an attribute of a request from kernels/requests.py. `name` must be a string literal.
inline nb::object attribute(nb::handle request, const char* name) {
    // Python finds an attribute several times as fast if it gets the same interned string each
    // time. The GIL guards this map, and the strings are never freed.
    static auto& interned_names = *new std::unordered_map<const char*, PyObject*>;
    PyObject*& interned = interned_names[name];
    if (!interned) {
        interned = PyUnicode_InternFromString(name);
    }
    if (!interned) {
        throw nb::python_error();
    }
    return nb::getattr(request, nb::handle(interned));
}

// Reads an attribute of a request, as `attribute` does, and converts it.
template <class T>
T field(nb::handle request, const char* name) {
    T value{};
    require(nb::try_cast(attribute(request, name), value), name);
    return value;
}

// A dictionary of arrays that a kernel writes to. Each must have `rows` rows of `width` items.
struct OutputColumns {
    template <class T = uint8_t>
    T* required(const char* name, size_t width) {
        require(columns.contains(name), name);
        return buffers.emplace_back(columns[name], kWritable).as<T>(rows * width, name);
    }

    // Returns null if the dictionary lacks the column.
    uint8_t* optional(const char* name, size_t width) {
        return columns.contains(name) ? required(name, width) : nullptr;
    }

    nb::dict columns;
    size_t rows;
    std::deque<Buffer> buffers{};
};

// Writes the summaries of rows, and also their moments and sketches if those columns are present.
struct SummaryWriter {
    SummaryWriter(const Shape& shape, OutputColumns& out)
        : shape(shape),
          codes(out.required("codes", shape.segments)),
          moments(out.optional("moments", sizeof(Moments))),
          coarse(out.optional("coarse", shape.sketch_bytes())),
          fine(coarse ? out.required("fine", shape.sketch_bytes())
                      : out.optional("fine", shape.sketch_bytes())) {}

    // `series` is a padded row, which this normalises in place.
    void write(size_t row, double* series, std::vector<double>& scratch) const {
        Moments row_moments;
        const Channels flat = shape.standardize(series, row_moments);
        shape.encode(series, codes + row * shape.segments, scratch);
        if (moments) {
            std::memcpy(moments + row * sizeof row_moments, &row_moments, sizeof row_moments);
        }
        if (!coarse) {
            return;
        }
        const size_t offset = row * shape.sketch_bytes();
        shape.loops.encode_sketch(series, shape.points, shape.plane, coarse + offset,
                                  fine + offset);
        // A row with a flat channel lies inside the sphere of normalised rows, where its angle says
        // nothing about its distance. It gets a coarse header of zeros, which no cone excludes.
        if (flat.any()) {
            std::memset(coarse + offset, 0, sizeof(CoarseHeader));
        }
    }

    const Shape& shape;
    uint8_t *codes, *moments, *coarse, *fine;
};

// Binds every column of a fitted stage except its cells. hold(name) returns a column's Buffer.
template <class Hold>
FittedColumns bind_fitted(const Shape& shape, Hold hold) {
    const Buffer& basis = hold("fitted_basis");
    const Buffer& edges = hold("fitted_edges");
    const Buffer& error = hold("fitted_error");
    const size_t values_per_slice = kTerms * 2 * shape.plane;
    const size_t slices = basis.count<int16_t>() / values_per_slice;
    require(slices >= 1 && slices <= kMostSlices && shape.points <= kMaxFittedPoints,
            "fitted_basis");
    return {slices, basis.as<int16_t>(slices * values_per_slice, "fitted_basis"),
            edges.as<float>(slices * kCells * (kCells - 1), "fitted_edges"),
            error.as<float>(1, "fitted_error")};
}

// Binds the basis and the cell widths of details. hold(name) returns a column's Buffer.
template <class Hold>
DetailColumns bind_details(const Shape& shape, Hold hold) {
    const Buffer& basis = hold("detail_basis");
    const Buffer& widths = hold("detail_widths");
    const size_t terms = widths.count<float>();
    const size_t bytes = terms / 2 + kDetailHeaderBytes;
    require(bytes == kMostDetailBytes || bytes == kMostDetailBytes / 2, "detail_widths");
    require(shape.points <= kMaxFittedPoints, "detail_basis");
    const size_t vectors = shape.segments + terms;
    return {bytes, basis.as<int16_t>(vectors * 2 * shape.plane, "detail_basis"),
            widths.as<float>(detail_terms(bytes), "detail_widths")};
}

// This is what Python holds as PreparedSamples.
struct PreparedSamples : WithBuffers<SampleRun> {
    nb::object make_error;  // Returns the Python exception for damage in this run.
};

// The samples of a Python tuple of PreparedSamples. It keeps the tuple alive.
struct HeldSamples : Samples {
    HeldSamples(nb::object prepared, size_t channels) : tuple(nb::cast<nb::tuple>(prepared)) {
        for (nb::handle item : tuple) {
            runs.push_back(&nb::cast<const PreparedSamples&>(item));
            require(runs.back()->channels == channels, "channels");
        }
    }

    // If the damage is in one of these runs, raises that run's Python exception.
    void raise_if_damaged(const Damage& damage) const {
        for (const SampleRun* run : runs) {
            if (run == damage.pages) {
                raise_error(static_cast<const PreparedSamples*>(run)->make_error());
            }
        }
    }

    // Calls work(), and turns any damage that it finds in the samples into a Python exception.
    template <class Work>
    void reporting_damage(Work work) const {
        try {
            work();
        } catch (const Damage& damage) {
            raise_if_damaged(damage);
            throw;
        }
    }

    nb::tuple tuple;
};

}  // namespace coconut
