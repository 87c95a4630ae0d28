// What the bindings share: arrays from Python, and work without the GIL.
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

inline void require(bool holds, const char* what) {
    if (!holds) {
        throw std::invalid_argument(std::string("kernel argument does not fit: ") + what);
    }
}

[[noreturn]] inline void raise_error(nb::object error) {
    PyErr_SetObject(error.type().ptr(), error.ptr());
    throw nb::python_error();
}

// The bytes of a contiguous array, held for as long as this lives.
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
    template <class T>
    T* as(size_t items, const char* what) const {
        require(count<T>() == items && size() % sizeof(T) == 0, what);
        require(reinterpret_cast<uintptr_t>(view_.buf) % alignof(T) == 0 || !items, what);
        return static_cast<T*>(view_.buf);
    }

private:
    Py_buffer view_;
};

// An exiting interpreter ends a daemon thread that asks for the GIL by unwinding it, which C++
// frames block into an abort. Such a thread sleeps here until the process is gone.
__attribute__((noinline)) inline void take_gil(PyThreadState* state) {
    struct Sleeper {
        bool unwinding = true;
        ~Sleeper() {
            while (unwinding) {
                pause();
            }
        }
    } sleeper;
    PyEval_RestoreThread(state);
    sleeper.unwinding = false;
}

struct Interrupted {};

// Runs work(call) without the GIL, stopping early for Ctrl-C.
template <class Work>
void without_gil(size_t threads, Work work) {
    PyThreadState* state = PyEval_SaveThread();
    std::exception_ptr failure;
    bool signalled = false;
    try {
        CallThreads call(threads, [&] {
            take_gil(state);
            signalled = signalled || PyErr_CheckSignals();
            PyEval_SaveThread();
            if (signalled) {
                throw Interrupted{};
            }
        });
        work(call);
    } catch (...) {
        failure = std::current_exception();
    }
    take_gil(state);
    if (signalled) {
        throw nb::python_error();
    }
    if (failure) {
        std::rethrow_exception(failure);
    }
}

// Calls work(begin, end) over [0, count). Little work keeps the GIL, which is dearer to win back.
template <class Work>
void in_slices(size_t count, size_t bytes_each, size_t threads, Work work) {
    const size_t slice = std::max<size_t>(1, (128 << 10) / bytes_each);
    if (count <= slice) {
        return work(0, count);
    }
    without_gil(threads, [&](CallThreads& call) {
        call.run((count + slice - 1) / slice, [&](size_t) {
            for (size_t task; call.next(task);) {
                work(task * slice, std::min(count, (task + 1) * slice));
            }
        });
    });
}

template <class T>
nb::bytearray bytes_of(const std::vector<T>& items) {
    return nb::bytearray(items.data(), items.size() * sizeof(T));
}

// A file's bytes, page checksums, checked flags and salt; none for a run in memory.
using PageArrays = std::optional<std::tuple<nb::object, nb::object, nb::object, uint64_t>>;

// Pages of some kind, with the Python arrays that they point into.
template <class Paged>
struct Bound : Paged {
    Bound() = default;
    Bound(const Bound&) = delete;

    void bind(const PageArrays& pages) {
        if (!pages) {
            return;
        }
        const auto& [file, sums, seen, salt] = *pages;
        this->file = held.emplace_back(file).span(), this->salt = salt;
        const size_t count = (this->file.size + kPage - 1) / kPage;
        this->sums = held.emplace_back(sums).template as<uint64_t>(count, "page sums");
        this->seen = held.emplace_back(seen, true).template as<uint8_t>(count, "page flags");
        this->asked.resize(count / 64 + 1);
        if (std::find(this->seen, this->seen + count, 0) == this->seen + count) {
            this->seen = nullptr;
        }
    }

    const Buffer& hold_column(nb::handle array, const char* name) {
        const Buffer& column = held.emplace_back(array);
        const size_t offset = uintptr_t(column.span().data) - uintptr_t(this->file.data),
                     size = this->file.size;
        require(!this->sums || (offset <= size && column.size() <= size - offset), name);
        return column;
    }

    std::deque<Buffer> held;
};

}  // namespace coconut
