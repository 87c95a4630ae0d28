#include "pool.hpp"

#include <pthread.h>
#include <signal.h>
#include <time.h>

#include <algorithm>
#include <condition_variable>
#include <mutex>
#include <system_error>
#include <vector>

namespace coconut {

using Clock = std::chrono::steady_clock;
using namespace std::chrono_literals;

namespace {

// The steps of a search follow each other faster than a sleeping thread wakes up, so a thread spins
// for this long before it sleeps.
constexpr auto kSpinTime = 200us;
constexpr auto kInterruptCheckInterval = 50ms;

// Returns a steady time that may lag by a few milliseconds. Every poll reads it, and on Linux that
// is several times as fast as reading the exact time.
std::chrono::nanoseconds coarse_time() {
#ifdef CLOCK_MONOTONIC_COARSE
    timespec time;
    if (clock_gettime(CLOCK_MONOTONIC_COARSE, &time) == 0) {
        return std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
    }
#endif
    return Clock::now().time_since_epoch();
}

// Returns whether done() became true within kSpinTime.
template <class Done>
bool spin_until(Done done) {
    const auto end = Clock::now() + kSpinTime;
    while (!done()) {
        if (Clock::now() > end) {
            return false;
        }
        std::this_thread::yield();
    }
    return true;
}

// Unwinds the other threads of a call, after one of them has failed.
struct AnotherThreadFailed {};

}  // namespace

class Pool {
public:
    static Pool& instance() {
        static Pool* pool = [] {
            // A forked child needs a new pool. It has no threads, and the mutex may be held.
            pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
            return new Pool;
        }();
        return *pool;
    }

    // Invites pool threads to join a call.
    void offer(CallThreads& call) {
        {
            std::lock_guard<std::mutex> lock(mutex_);
            start_threads(call.pool_threads_wanted_);
            open_calls_.push_back(&call);
            open_call_count_ = open_calls_.size();
        }
        call_offered_.notify_all();
    }

    // Closes a call to further threads, and waits for those that have joined it. On return, no pool
    // thread touches the call.
    void withdraw(CallThreads& call) {
        std::unique_lock<std::mutex> lock(mutex_);
        close(call);
        lock.unlock();
        const auto idle = [&] { return call.pool_threads_working_ == 0; };
        if (spin_until(idle)) {
            return;
        }
        lock.lock();
        while (!thread_finished_.wait_for(lock, 20ms, idle)) {
            // Only the calling thread can notice Ctrl-C, so it keeps polling while it waits.
            lock.unlock();
            try {
                call.poll();
            } catch (...) {
                call.record_current_exception();
            }
            lock.lock();
        }
    }

private:
    // Grows the pool to `wanted` threads. The caller holds the mutex.
    void start_threads(size_t wanted) {
        try {
            for (; thread_count_ < wanted; ++thread_count_) {
                std::thread([this] { serve_calls(); }).detach();
            }
        } catch (const std::system_error&) {
            // The system refuses more threads. The existing ones and the caller do the work.
        }
    }

    // The caller holds the mutex.
    void close(CallThreads& call) {
        open_calls_.erase(std::remove(open_calls_.begin(), open_calls_.end(), &call),
                          open_calls_.end());
        open_call_count_ = open_calls_.size();
    }

    // This is the whole life of a pool thread. It leaves signals to the program's own threads.
    void serve_calls() {
        sigset_t blocked;
        sigemptyset(&blocked);
        for (int signal : {SIGINT, SIGTERM, SIGHUP, SIGALRM, SIGCHLD}) {
            sigaddset(&blocked, signal);
        }
        pthread_sigmask(SIG_BLOCK, &blocked, nullptr);
        while (true) {
            spin_until([&] { return open_call_count_ > 0; });
            std::unique_lock<std::mutex> lock(mutex_);
            call_offered_.wait(lock, [&] { return !open_calls_.empty(); });
            CallThreads& call = *open_calls_.front();
            const size_t thread = ++call.pool_threads_joined_;
            if (thread == call.pool_threads_wanted_) {
                close(call);
            }
            ++call.pool_threads_working_;
            lock.unlock();
            call.run_body(thread);
            lock.lock();
            --call.pool_threads_working_;
            lock.unlock();
            thread_finished_.notify_all();
        }
    }

    std::mutex mutex_;
    std::condition_variable call_offered_, thread_finished_;
    std::vector<CallThreads*> open_calls_;    // The calls that want more threads, oldest first.
    std::atomic<size_t> open_call_count_{0};  // A spinning thread reads this without the mutex.
    size_t thread_count_ = 0;
};

CallThreads::CallThreads(size_t threads, std::function<void()> check_interrupt)
    : threads_(std::max<size_t>(threads, 1)),
      check_interrupt_(std::move(check_interrupt)),
      last_check_(coarse_time()) {}

void CallThreads::run(size_t tasks, const std::function<void(size_t)>& body) {
    if (!tasks) {
        return;
    }
    body_ = &body;
    tasks_ = tasks;
    next_task_ = 0;
    pool_threads_wanted_ = std::min(threads_, tasks) - 1;
    pool_threads_joined_ = 0;
    if (pool_threads_wanted_) {
        Pool::instance().offer(*this);
    }
    run_body(0);
    if (pool_threads_wanted_) {
        Pool::instance().withdraw(*this);
    }
    if (failed_) {
        std::rethrow_exception(failure_);
    }
}

void CallThreads::run_body(size_t thread) {
    try {
        (*body_)(thread);
    } catch (...) {
        record_current_exception();
    }
}

// Only the first exception of a call is kept.
void CallThreads::record_current_exception() {
    if (!failed_.exchange(true)) {
        failure_ = std::current_exception();
    }
}

void CallThreads::poll() {
    if (failed_.load(std::memory_order_relaxed)) {
        throw AnotherThreadFailed{};
    }
    if (std::this_thread::get_id() != caller_ ||
        coarse_time() - last_check_ < kInterruptCheckInterval) {
        return;
    }
    check_interrupt_();
    last_check_ = coarse_time();
}

}  // namespace coconut
