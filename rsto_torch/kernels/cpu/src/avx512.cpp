#ifdef __x86_64__
#define RSTO_TARGET avx512
#define RSTO_BYTES 64 // NOLINT(modernize-macro-to-enum)
// With RSTO_EMULATE, the 64-byte code can be tested on a CPU that does not have such vectors.
#ifndef RSTO_EMULATE
#define RSTO_FEATURES "avx512f,avx512vl,avx512dq,avx512bw,avx2,fma"
#endif
#include "kernels.h"
#endif
