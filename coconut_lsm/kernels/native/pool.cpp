#include "pool.hpp"

#include <pthread.h>
#include <signal.h>

#include <algorithm>
#include <condition_variable>
#include <mutex>
#include <system_error>
#include <vector>

namespace coconut {

using Clock = std::chrono::steady_clock;
using namespace std::chrono_literals;

namespace {

// The rounds of a search follow each other faster than a sleeping thread wakes.
template <class Done>
bool spin_until(Done done) {
    const auto end = Clock::now() + 200us;
    while (!done()) {
        if (Clock::now() > end) {
            return false;
        }
        std::this_thread::yield();
    }
    return true;
}

struct Stopped {};

}  // namespace

class Pool {
public:
    static Pool& instance() {
        static Pool* pool = [] {
            // A forked child has none of the threads, and the mutex may be held: start afresh.
            pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
            return new Pool;
        }();
        return *pool;
    }

    void offer(CallThreads& call) {
        {
            std::lock_guard<std::mutex> hold(mutex_);
            grow(call.wanted_);
            calls_.push_back(&call);
            offers_ = calls_.size();
        }
        offered_.notify_all();
    }

    // On return no pool thread touches the call.
    void withdraw(CallThreads& call) {
        std::unique_lock<std::mutex> hold(mutex_);
        remove(call);
        hold.unlock();
        const auto idle = [&] { return call.working_ == 0; };
        if (spin_until(idle)) {
            return;
        }
        for (hold.lock(); !finished_.wait_for(hold, 20ms, idle); hold.lock()) {
            hold.unlock();
            try {
                call.poll();
            } catch (...) {
                call.fail();
            }
        }
    }

private:
    void grow(size_t wanted) {
        try {
            for (; threads_ < wanted; ++threads_) {
                std::thread([this] { serve(); }).detach();
            }
        } catch (const std::system_error&) {
            // The system has no more threads to give; the caller does the work.
        }
    }

    void remove(CallThreads& call) {
        calls_.erase(std::remove(calls_.begin(), calls_.end(), &call), calls_.end());
        offers_ = calls_.size();
    }

    void serve() {
        sigset_t blocked;
        sigemptyset(&blocked);
        for (int signal : {SIGINT, SIGTERM, SIGHUP, SIGALRM, SIGCHLD}) {
            sigaddset(&blocked, signal);
        }
        pthread_sigmask(SIG_BLOCK, &blocked, nullptr);
        for (;;) {
            spin_until([&] { return offers_ > 0; });
            std::unique_lock<std::mutex> hold(mutex_);
            offered_.wait(hold, [&] { return !calls_.empty(); });
            CallThreads& call = *calls_.front();
            const size_t member = ++call.joined_;
            if (member == call.wanted_) {
                remove(call);
            }
            ++call.working_;
            hold.unlock();
            call.take_part(member);
            hold.lock();
            --call.working_;
            hold.unlock();
            finished_.notify_all();
        }
    }

    std::mutex mutex_;
    std::condition_variable offered_, finished_;
    std::vector<CallThreads*> calls_;
    std::atomic<size_t> offers_{0};
    size_t threads_ = 0;
};

CallThreads::CallThreads(size_t threads, std::function<void()> interrupt)
    : threads_(std::max<size_t>(threads, 1)), interrupt_(std::move(interrupt)) {}

void CallThreads::run(size_t tasks, const std::function<void(size_t)>& body) {
    if (!tasks) {
        return;
    }
    body_ = &body, tasks_ = tasks, next_ = 0;
    wanted_ = std::min(threads_, tasks) - 1, joined_ = 0;
    if (wanted_) {
        Pool::instance().offer(*this);
    }
    take_part(0);
    if (wanted_) {
        Pool::instance().withdraw(*this);
    }
    if (failed_) {
        std::rethrow_exception(failure_);
    }
}

void CallThreads::take_part(size_t member) {
    try {
        (*body_)(member);
    } catch (...) {
        fail();
    }
}

void CallThreads::fail() {
    if (!failed_.exchange(true)) {
        failure_ = std::current_exception();
    }
}

void CallThreads::poll() {
    if (failed_.load(std::memory_order_relaxed)) {
        throw Stopped{};
    }
    if (std::this_thread::get_id() != caller_ || Clock::now() - polled_ < 50ms) {
        return;
    }
    interrupt_();
    polled_ = Clock::now();
}

}  // namespace coconut
