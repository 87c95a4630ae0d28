// Skipping a stage of the search while it rules out almost nothing, as summaries do on noise.
#pragma once

#include <cstddef>

namespace coconut {

// After 16 blocks in a row on which a stage was ineffective, only one block in eight tries it. One
// block on which it is effective ends the backoff.
class StageBackoff {
public:
    // Whether the next block should go through the stage. Call this once for each block.
    bool should_try() {
        if (ineffective_blocks_ < kBlocksBeforeBackoff) {
            return true;
        }
        ++ineffective_blocks_;
        return ineffective_blocks_ % kRetryEvery == 0;
    }

    // Records the outcome for a block that went through the stage.
    void record(bool effective) { ineffective_blocks_ = effective ? 0 : ineffective_blocks_ + 1; }

private:
    static constexpr size_t kBlocksBeforeBackoff = 16;
    static constexpr size_t kRetryEvery = 8;

    size_t ineffective_blocks_ = 0;
};

}  // namespace coconut
