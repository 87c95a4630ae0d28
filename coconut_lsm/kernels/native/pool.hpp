// Threads that outlive a call, so that a millisecond's search does not pay to start them.
#pragma once

#include <atomic>
#include <chrono>
#include <cstddef>
#include <exception>
#include <functional>
#include <thread>

namespace coconut {

// The calling thread, and up to `threads - 1` of the pool's, for the length of one native call.
class CallThreads {
public:
    // `interrupt` runs on the calling thread every few hundredths of a second, and may throw.
    CallThreads(size_t threads, std::function<void()> interrupt);

    size_t size() const { return threads_; }

    // Runs body(member) on the caller and on each pool thread that is free in time, so the body
    // must draw its tasks from `next`. The first exception thrown by any member is rethrown.
    void run(size_t tasks, const std::function<void(size_t)>& body);
    bool next(size_t& task) {
        poll();
        return (task = next_.fetch_add(1, std::memory_order_relaxed)) < tasks_;
    }
    // Throws if the user interrupted, or another member failed.
    void poll();

private:
    friend class Pool;
    void take_part(size_t member);
    void fail();

    const size_t threads_;
    const std::function<void()> interrupt_;
    const std::thread::id caller_ = std::this_thread::get_id();
    std::chrono::steady_clock::time_point polled_ = std::chrono::steady_clock::now();
    const std::function<void(size_t)>* body_ = nullptr;
    size_t tasks_ = 0, wanted_ = 0, joined_ = 0;
    std::exception_ptr failure_;
    std::atomic<bool> failed_{false};
    alignas(64) std::atomic<size_t> next_{0};
    alignas(64) std::atomic<size_t> working_{0};
};

}  // namespace coconut
