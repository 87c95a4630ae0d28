// The bindings that fit a basis and compute cells. kernels/interface.py documents each function.
#include "details.hpp"
#include "kernels.hpp"

using namespace coconut;

namespace {

nb::bytearray products(const Kernels& shape, nb::handle row_vectors, nb::handle column_vectors,
                       size_t width) {
    require(width && width % 16 == 0, "width");
    const Buffer row_buffer(row_vectors);
    const Buffer column_buffer(column_vectors);
    const size_t row_count = row_buffer.count<int16_t>() / width;
    const size_t column_count = column_buffer.count<int16_t>() / width;
    const int16_t* rows = row_buffer.as<int16_t>(row_count * width, "rows");
    const int16_t* columns = column_buffer.as<int16_t>(column_count * width, "columns");
    std::vector<int32_t> out(row_count * column_count);
    shape.loops.dot_products(rows, row_count, columns, column_count, width, out.data());
    return to_bytearray(out);
}

void fitted_cells(const Kernels& shape, nb::dict columns, nb::handle cells) {
    std::deque<Buffer> buffers;
    const auto hold = [&](const char* name) -> const Buffer& {
        require(columns.contains(name), name);
        return buffers.emplace_back(columns[name]);
    };
    const FittedColumns fitted = bind_fitted(shape, hold);
    const Buffer& coarse_buffer = hold("coarse");
    const Buffer& fine_buffer = hold("fine");
    const Buffer cell_buffer(cells, kWritable);
    const size_t bytes = shape.sketch_bytes();
    const size_t rows = coarse_buffer.size() / bytes;
    const size_t blocks = (rows + kBlock - 1) / kBlock;
    const uint8_t* coarse = coarse_buffer.as<uint8_t>(rows * bytes, "coarse");
    const uint8_t* fine = fine_buffer.as<uint8_t>(rows * bytes, "fine");
    uint8_t* out = cell_buffer.as<uint8_t>(fitted.slices * blocks * kSliceBytes, "cells");
    without_gil(1, [&](CallThreads& threads) {
        FittedEncoder encoder(shape, fitted);
        for (size_t block = 0; block < blocks; ++block) {
            const size_t row = block * kBlock;
            encoder.encode(coarse + row * bytes, fine + row * bytes, std::min(kBlock, rows - row),
                           out + block * kSliceBytes, blocks * kSliceBytes);
            threads.poll();
        }
    });
}

void details(const Kernels& shape, nb::dict columns, nb::handle encoded, size_t threads) {
    std::deque<Buffer> buffers;
    const auto hold = [&](const char* name) -> const Buffer& {
        require(columns.contains(name), name);
        return buffers.emplace_back(columns[name]);
    };
    const DetailColumns details = bind_details(shape, hold);
    const Buffer& coarse_buffer = hold("coarse");
    const Buffer out_buffer(encoded, kWritable);
    const size_t bytes = shape.sketch_bytes();
    const size_t rows = coarse_buffer.size() / bytes;
    const uint8_t* coarse = coarse_buffer.as<uint8_t>(rows * bytes, "coarse");
    const uint8_t* fine = hold("fine").as<uint8_t>(rows * bytes, "fine");
    uint8_t* out = out_buffer.as<uint8_t>(rows * details.bytes, "details");
    constexpr size_t kRowsPerTask = 2048;  // Each task first prepares the basis.
    parallel_for(rows, kSmallWorkBytes / kRowsPerTask, threads, [&](size_t begin, size_t end) {
        encode_details(shape, details, coarse + begin * bytes, fine + begin * bytes, end - begin,
                       out + begin * details.bytes);
    });
}

}  // namespace

void bind_fitting(nb::class_<Kernels>& kernels) {
    kernels.def("products", products).def("fitted_cells", fitted_cells).def("details", details);
}
