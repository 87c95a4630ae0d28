// What every binding needs: access to the bytes of Python's arrays, and work without the GIL.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/tuple.h>
#include <unistd.h>

#include <algorithm>
#include <deque>
#include <stdexcept>
#include <string>

#include "pages.hpp"
#include "pool.hpp"

namespace nb = nanobind;

namespace coconut {

constexpr size_t kMaxThreads = 256;

// Work on up to this many bytes keeps the GIL, since winning it back would take longer.
constexpr size_t kSmallWorkBytes = 128 << 10;

// Raises ValueError in Python, naming the argument, unless the condition holds.
inline void require(bool condition, const char* argument) {
    if (!condition) {
        throw std::invalid_argument(std::string("kernel argument does not fit: ") + argument);
    }
}

template <class T>
bool strictly_ascending(const T* begin, const T* end) {
    return std::adjacent_find(begin, end, std::greater_equal<>()) == end;
}

// Raises a Python exception object.
[[noreturn]] inline void raise_error(nb::object error) {
    PyErr_SetObject(error.type().ptr(), error.ptr());
    throw nb::python_error();
}

// The bytes of a contiguous array. They stay valid for as long as the Buffer exists.
class Buffer {
public:
    explicit Buffer(nb::handle array, bool writable = false) {
        if (PyObject_GetBuffer(array.ptr(), &view_, writable ? PyBUF_WRITABLE : PyBUF_SIMPLE)) {
            throw nb::python_error();
        }
    }
    Buffer(const Buffer&) = delete;
    ~Buffer() { PyBuffer_Release(&view_); }

    size_t size() const { return size_t(view_.len); }
    Span span() const { return {static_cast<const uint8_t*>(view_.buf), size()}; }

    template <class T>
    size_t count() const {
        return size() / sizeof(T);
    }

    // Returns the bytes as an array of T. They must be aligned, and hold exactly that many items.
    template <class T>
    T* as(size_t items, const char* argument) const {
        require(count<T>() == items && size() % sizeof(T) == 0, argument);
        require(reinterpret_cast<uintptr_t>(view_.buf) % alignof(T) == 0 || !items, argument);
        return static_cast<T*>(view_.buf);
    }

private:
    Py_buffer view_;
};

constexpr bool kWritable = true;  // For the constructor of Buffer.

// When the interpreter is exiting, it ends a daemon thread that asks for the GIL by unwinding its
// stack. Unwinding through the C++ frames above would abort the process. This function stops the
// unwinding in a destructor, where the thread sleeps until the process is gone.
__attribute__((noinline)) inline void take_gil(PyThreadState* state) {
    struct SleepIfUnwinding {
        bool unwinding = true;
        ~SleepIfUnwinding() {
            while (unwinding) {
                pause();
            }
        }
    } guard;
    PyEval_RestoreThread(state);
    guard.unwinding = false;
}

struct Interrupted {};

// Calls work(CallThreads&) without the GIL. Whenever the calling thread polls, Python's signal
// handlers may run. If one raises, as on Ctrl-C, the work stops and that exception is raised.
template <class Work>
void without_gil(size_t thread_count, Work work) {
    PyThreadState* state = PyEval_SaveThread();
    std::exception_ptr failure;
    bool handler_raised = false;
    try {
        CallThreads threads(thread_count, [&] {
            take_gil(state);
            handler_raised = handler_raised || PyErr_CheckSignals();
            PyEval_SaveThread();
            if (handler_raised) {
                throw Interrupted{};
            }
        });
        work(threads);
    } catch (...) {
        failure = std::current_exception();
    }
    take_gil(state);
    if (handler_raised) {
        throw nb::python_error();
    }
    if (failure) {
        std::rethrow_exception(failure);
    }
}

// Divides the items [0, count) into ranges, and calls work(begin, end) for each, on several threads
// and without the GIL. `bytes_per_item` is a measure of the work. Small work is done directly.
template <class Work>
void parallel_for(size_t count, size_t bytes_per_item, size_t thread_count, Work work) {
    const size_t per_task = std::max<size_t>(1, kSmallWorkBytes / bytes_per_item);
    if (count <= per_task) {
        work(0, count);
        return;
    }
    without_gil(thread_count, [&](CallThreads& threads) {
        threads.run((count + per_task - 1) / per_task, [&](size_t) {
            for (size_t task; threads.next_task(task);) {
                work(task * per_task, std::min(count, (task + 1) * per_task));
            }
        });
    });
}

template <class T>
nb::bytearray to_bytearray(const std::vector<T>& items) {
    return nb::bytearray(items.data(), items.size() * sizeof(T));
}

// PageChecksums in kernels/interface.py. It is None for a run in memory.
using PageChecksums = std::optional<std::tuple<nb::object, nb::object, nb::object, uint64_t>>;

// Extends a kind of Pages, such as a Run, to keep alive the Python arrays that it points into.
template <class Base>
struct WithBuffers : Base {
    WithBuffers() = default;
    WithBuffers(const WithBuffers&) = delete;

    void bind_pages(const PageChecksums& pages) {
        if (!pages) {
            return;
        }
        const auto& [file, checksums, verified, salt] = *pages;
        this->file = buffers.emplace_back(file).span();
        this->salt = salt;
        const size_t count = (this->file.size + kPage - 1) / kPage;
        this->checksums = buffers.emplace_back(checksums).template as<uint64_t>(count, "page sums");
        this->verified =
            buffers.emplace_back(verified, kWritable).template as<uint8_t>(count, "page flags");
        this->requested.resize(count / 64 + 1);
        const bool all_verified =
            std::find(this->verified, this->verified + count, 0) == this->verified + count;
        if (all_verified) {
            this->verified = nullptr;
        }
    }

    // Keeps a column alive. If there is a file, the column must lie inside it.
    const Buffer& hold_column(nb::handle array, const char* name) {
        const Buffer& column = buffers.emplace_back(array);
        const size_t offset = uintptr_t(column.span().data) - uintptr_t(this->file.data);
        const size_t file_size = this->file.size;
        const bool inside_file = offset <= file_size && column.size() <= file_size - offset;
        require(!this->checksums || inside_file, name);
        return column;
    }

    std::deque<Buffer> buffers;
};

}  // namespace coconut
