// The bindings for mining. kernels/interface.py documents each function.
#include <nanobind/stl/pair.h>

#include "join.hpp"
#include "kernels.hpp"

using namespace coconut;

namespace {

// Mining may use windows of another length than the index's own.
Shape shape_with_length(const Kernels& index, size_t length) {
    require(length >= 2 && length <= kMaxWindowLength, "length");
    return Shape(index.loops, length, index.channels, index.normalize);
}

bool is_sample_id(int64_t id) { return id >= 0 && id <= kMaxSampleId; }

void read_windows(const Kernels& index, nb::object prepared, nb::handle window_ids, size_t length,
                  nb::handle rows, size_t threads) {
    const HeldSamples samples(prepared, index.channels);
    const Shape shape = shape_with_length(index, length);
    const Buffer id_buffer(window_ids);
    const Buffer row_buffer(rows, kWritable);
    const size_t count = id_buffer.count<int64_t>();
    const int64_t* ids = id_buffer.as<int64_t>(count, "ids");
    double* out = row_buffer.as<double>(count * shape.points, "rows");
    require(std::all_of(ids, ids + count, is_sample_id), "ids");
    samples.reporting_damage([&] {
        parallel_for(count, shape.points * 2, threads, [&](size_t begin, size_t end) {
            for (size_t row = begin; row < end; ++row) {
                for (size_t c = 0; c < shape.channels; ++c) {
                    double* channel = out + row * shape.points + c * length;
                    const bool stored = samples.read(shape.loops, ids[row], length, c, channel);
                    require(stored, "ids");
                }
            }
        });
    });
}

nb::bytearray pair_distances(const Kernels& index, nb::handle values, size_t length,
                             nb::handle row_pairs, size_t threads) {
    const Shape shape = shape_with_length(index, length);
    const Buffer row_buffer(values);
    const Buffer pair_buffer(row_pairs);
    const size_t count = row_buffer.count<double>() / shape.points;
    const double* rows = row_buffer.as<double>(count * shape.points, "rows");
    std::vector<double> distances(pair_buffer.count<uint64_t>() / 2);
    const uint64_t* pairs = pair_buffer.as<uint64_t>(2 * distances.size(), "pairs");
    const auto is_row = [&](uint64_t row) { return row < count; };
    require(std::all_of(pairs, pairs + 2 * distances.size(), is_row), "pairs");

    const size_t pitch = shape.padded();
    std::vector<double> normalized(count * pitch);
    std::vector<Channels> flat(count);
    parallel_for(count, shape.points * 4, threads, [&](size_t begin, size_t end) {
        for (size_t row = begin; row < end; ++row) {
            std::copy_n(rows + row * shape.points, shape.points, &normalized[row * pitch]);
            flat[row] = normalize_if_needed(shape, &normalized[row * pitch]);
        }
    });
    parallel_for(distances.size(), shape.points, threads, [&](size_t begin, size_t end) {
        std::vector<double> scratch(pitch);
        for (size_t pair = begin; pair < end; ++pair) {
            const uint64_t a = pairs[2 * pair];
            const uint64_t b = pairs[2 * pair + 1];
            distances[pair] = pair_distance(shape, &normalized[a * pitch], flat[a],
                                            &normalized[b * pitch], flat[b], scratch.data());
        }
    });
    return to_bytearray(distances);
}

void run_join(const Kernels& index, nb::handle python_request) {
    const HeldSamples samples(python_request.attr("samples"), index.channels);
    const Shape shape = shape_with_length(index, field<size_t>(python_request, "length"));
    const Buffer id_buffer(nb::object(python_request.attr("ids")));
    const Buffer distances(nb::object(python_request.attr("distances")), kWritable);
    const Buffer neighbors(nb::object(python_request.attr("neighbors")), kWritable);
    const size_t count = id_buffer.count<int64_t>();
    const size_t k = count ? distances.count<double>() / count : 0;
    const int64_t* ids = id_buffer.as<int64_t>(count, "ids");
    const auto read_positions = [&](const char* name) {
        const auto [begin, end] = field<std::pair<size_t, size_t>>(python_request, name);
        require(begin < end && end <= count, name);
        require(std::all_of(ids + begin, ids + end, is_sample_id), "ids");
        require(strictly_ascending(ids + begin, ids + end), "ids");
        return JoinRequest::Positions{begin, end};
    };
    const JoinRequest::Positions rows = read_positions("rows");
    const JoinRequest::Positions columns = read_positions("columns");
    const JoinRequest request{samples,
                              ids,
                              rows,
                              columns,
                              field<int64_t>(python_request, "exclusion"),
                              k,
                              distances.as<double>(count * k, "distances"),
                              neighbors.as<int64_t>(count * k, "neighbors")};
    const bool same_windows = rows.begin == columns.begin && rows.end == columns.end;
    const bool later_windows = rows.end <= columns.begin && ids[rows.end - 1] < ids[columns.begin];
    require(same_windows || later_windows, "columns");
    require(k >= 1 && request.exclusion >= 0 && request.exclusion <= kOffsetMask / 2,
            "k or exclusion");
    // To the join, a negative distance means "not measured yet". It would then read the window at
    // that neighbour's position, which has not been checked.
    for (const auto& side : {rows, columns}) {
        require(std::all_of(request.distances + side.begin * k, request.distances + side.end * k,
                            [](double distance) { return distance >= 0; }),
                "distances");
    }
    const size_t thread_count = std::min(field<size_t>(python_request, "threads"), kMaxThreads);
    samples.reporting_damage([&] {
        without_gil(thread_count, [&](CallThreads& threads) {
            join(shape, *index.join_loops, request, threads);
        });
    });
}

}  // namespace

void bind_mining(nb::class_<Kernels>& kernels) {
    kernels.def("read_windows", read_windows)
        .def("pair_distances", pair_distances)
        .def("join", run_join);
}
