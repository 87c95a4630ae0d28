// The bindings for mining. kernels/reference/ documents them.
#include <nanobind/stl/pair.h>

#include "damage.hpp"
#include "join.hpp"

using namespace coconut;

namespace {

Shape shape_of(const Kernels& index, size_t length) {
    require(length >= 2 && length <= 1 << 16, "length");
    return Shape(index.loops, length, index.channels, index.normalize);
}

// Ids leave room for every sum and difference that the loops make.
bool is_sample(int64_t id) { return id >= 0 && id <= INT64_MAX - (int64_t(1) << 32); }

void read_windows(const Kernels& index, nb::object runs, nb::handle starts, size_t length,
                  nb::handle into, size_t threads) {
    const HeldSamples samples(runs, index.channels);
    const Shape shape = shape_of(index, length);
    const Buffer given(starts), rows(into, true);
    const size_t count = given.count<int64_t>();
    const int64_t* ids = given.as<int64_t>(count, "ids");
    double* out = rows.as<double>(count * shape.points, "rows");
    require(std::all_of(ids, ids + count, is_sample), "ids");
    reporting_damage(samples, [&] {
        in_slices(count, shape.points * 2, threads, [&](size_t begin, size_t end) {
            for (size_t row = begin; row < end; ++row) {
                for (size_t c = 0; c < shape.channels; ++c) {
                    require(samples.read(shape.loops, ids[row], length, c,
                                         out + row * shape.points + c * length),
                            "ids");
                }
            }
        });
    });
}

nb::bytearray pair_distances(const Kernels& index, nb::handle values, size_t length,
                             nb::handle places, size_t threads) {
    const Shape shape = shape_of(index, length);
    const Buffer given(values), chosen(places);
    const size_t count = given.count<double>() / shape.points, pitch = shape.padded();
    const double* rows = given.as<double>(count * shape.points, "rows");
    std::vector<double> distances(chosen.count<uint64_t>() / 2);
    const uint64_t* pairs = chosen.as<uint64_t>(2 * distances.size(), "pairs");
    require(
        std::all_of(pairs, pairs + 2 * distances.size(), [&](uint64_t row) { return row < count; }),
        "pairs");

    std::vector<double> ready(count * pitch);
    std::vector<Channels> flat(count);
    in_slices(count, shape.points * 4, threads, [&](size_t begin, size_t end) {
        for (size_t row = begin; row < end; ++row) {
            std::copy_n(rows + row * shape.points, shape.points, &ready[row * pitch]);
            flat[row] = ready_to_compare(shape, &ready[row * pitch]);
        }
    });
    in_slices(distances.size(), shape.points, threads, [&](size_t begin, size_t end) {
        std::vector<double> scratch(pitch);
        for (size_t pair = begin; pair < end; ++pair) {
            const uint64_t a = pairs[2 * pair], b = pairs[2 * pair + 1];
            distances[pair] = pair_distance(shape, &ready[a * pitch], flat[a], &ready[b * pitch],
                                            flat[b], scratch.data());
        }
    });
    return bytes_of(distances);
}

void run_join(const Kernels& index, nb::handle asked) {
    const HeldSamples samples(asked.attr("samples"), index.channels);
    const Shape shape = shape_of(index, field<size_t>(asked, "length"));
    const Buffer given(nb::object(asked.attr("ids")));
    const Buffer distances(nb::object(asked.attr("distances")), true),
        neighbors(nb::object(asked.attr("neighbors")), true);
    const size_t count = given.count<int64_t>(), k = count ? distances.count<double>() / count : 0;
    const int64_t* ids = given.as<int64_t>(count, "ids");
    const auto places = [&](const char* name) {
        const auto [begin, end] = field<std::pair<size_t, size_t>>(asked, name);
        require(begin < end && end <= count, name);
        require(std::all_of(ids + begin, ids + end, is_sample), "ids");
        require(std::adjacent_find(ids + begin, ids + end, std::greater_equal<>()) == ids + end,
                "ids");
        return JoinRequest::Places{begin, end};
    };
    const JoinRequest request{samples,
                              ids,
                              places("rows"),
                              places("columns"),
                              field<int64_t>(asked, "exclusion"),
                              k,
                              distances.as<double>(count * k, "distances"),
                              neighbors.as<int64_t>(count * k, "neighbors")};
    const auto &rows = request.rows, &columns = request.columns;
    require(rows.begin == columns.begin
                ? rows.end == columns.end
                : rows.end <= columns.begin && ids[rows.end - 1] < ids[columns.begin],
            "columns");
    require(k >= 1 && request.exclusion >= 0 && request.exclusion <= kOffsetMask / 2,
            "k or exclusion");
    for (const auto& some :
         {rows, columns}) {  // or a neighbour's place would be read as that of a window
        require(std::all_of(request.distances + some.begin * k, request.distances + some.end * k,
                            [](double d) { return d >= 0; }),
                "distances");
    }
    reporting_damage(samples, [&] {
        without_gil(std::min<size_t>(field<size_t>(asked, "threads"), 256),
                    [&](CallThreads& call) { join(shape, *index.join_loops, request, call); });
    });
}

}  // namespace

void bind_mining(nb::class_<Kernels>& kernels) {
    kernels.def("read_windows", read_windows)
        .def("pair_distances", pair_distances)
        .def("join", run_join);
}
