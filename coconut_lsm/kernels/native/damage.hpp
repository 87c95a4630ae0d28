// Turning damage that a loop meets among samples into the error of the run that has them.
#pragma once

#include "kernels.hpp"

namespace coconut {

template <class Work>
void reporting_damage(const HeldSamples& samples, Work work) {
    try {
        work();
    } catch (const Damage& damage) {
        samples.report(damage);
        throw;
    }
}

}  // namespace coconut
