// A pool of threads that outlive a call, so that a short search does not pay to start them.
#pragma once

#include <atomic>
#include <chrono>
#include <cstddef>
#include <exception>
#include <functional>
#include <thread>

namespace coconut {

// The threads of one native call: the calling thread, and up to `threads - 1` from the pool.
class CallThreads {
public:
    // While work is running, `poll` calls `check_interrupt` on the calling thread about every
    // 50 ms. It stops the work by throwing.
    CallThreads(size_t threads, std::function<void()> check_interrupt);

    size_t size() const { return threads_; }

    // Keeps all later work on the calling thread. Call this only between calls of `run`.
    void work_alone() { threads_ = 1; }

    // Runs body(thread) on the calling thread, which is number 0, and on each pool thread that
    // becomes free in time. Since it is unknown how many will, the body must take its tasks from
    // `next_task`. Returns when all have finished, and rethrows the first exception of any of them.
    void run(size_t tasks, const std::function<void(size_t)>& body);

    // Takes the next task, or returns false if none is left. It polls first.
    bool next_task(size_t& task) {
        poll();
        task = next_task_.fetch_add(1, std::memory_order_relaxed);
        return task < tasks_;
    }

    // Throws if the user has interrupted the call, or if another of its threads has failed. Every
    // long loop must call this regularly.
    void poll();

private:
    friend class Pool;
    void run_body(size_t thread);
    void record_current_exception();

    size_t threads_;
    const std::function<void()> check_interrupt_;
    const std::thread::id caller_ = std::this_thread::get_id();
    std::chrono::nanoseconds last_check_;
    const std::function<void(size_t)>* body_ = nullptr;
    size_t tasks_ = 0;
    size_t pool_threads_wanted_ = 0;
    size_t pool_threads_joined_ = 0;
    std::exception_ptr failure_;
    std::atomic<bool> failed_{false};
    alignas(64) std::atomic<size_t> next_task_{0};
    alignas(64) std::atomic<size_t> pool_threads_working_{0};
};

}  // namespace coconut
