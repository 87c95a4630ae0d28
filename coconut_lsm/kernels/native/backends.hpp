// The SIMD backends that this build has, and which of them the CPU can run.
#pragma once

#include <vector>

#include "join_loops.hpp"
#include "loops.hpp"
#include "scan_loops.hpp"

namespace coconut {

struct Backend {
    const char* name;  // as COCONUT_KERNELS and kernel_info() spell it
    const Loops* loops;
    const ScanLoops* scan_loops;
    const JoinLoops* join_loops;
};

// Returns the backends that this CPU can run, slowest first.
std::vector<Backend> runnable_backends();

}  // namespace coconut
