#ifdef __x86_64__
#define RSTO_TARGET avx2
#define RSTO_BYTES 32 // NOLINT(modernize-macro-to-enum)
#define RSTO_FEATURES "avx2,fma"
#include "kernels.h"
#endif
